{{/*
These are not hooks. Before the install they would wait for a database that is not there yet, and after
it `--wait` would wait for pods that need them. So all starts at once: a pod waits for its Secrets, and a
service for its schema. A Job cannot be changed, so the revision and a hash of its pod are in its name.
The hash serves tools that render every release as revision 1.
*/}}
{{- define "qpc.job" -}}
{{- $pod := include "qpc.pod" (set . "values" (.values | default .root.Values.jobs)) -}}
apiVersion: batch/v1
kind: Job
{{ include "qpc.metadata" (dict "root" .root "name" .name "as" (printf "%s-%d-%s" .name .root.Release.Revision (sha256sum $pod | trunc 8))) }}
spec:
  backoffLimit: 6
  template:
    {{- $pod | nindent 4 }}
{{- end -}}

{{- define "qpc.layout" -}}
{{- $services := list -}}
{{- range include "qpc.services" . | fromJsonArray }}{{ $services = append $services .name }}{{ end -}}
{{- $local := list .Values.domain "localhost" "127.0.0.1" (print .Release.Name "-gateway") (printf "%s-gateway.%s.svc" .Release.Name .Release.Namespace) -}}
format: 1
domain: {{ quote .Values.domain }}
hosts: {{ concat (include "qpc.hosts" . | fromJsonArray) $local | uniq | toJson }}
services: {{ toJson $services }}
{{- if eq .Values.postgresql.source "bundled" }}
bundledDatabase: {{ .Release.Name }}-postgresql:5432
{{- end }}
secrets:
  {{- include "qpc.secrets" . | fromJson | toYaml | nindent 2 }}
{{- end -}}

apiVersion: v1
kind: ConfigMap
{{ include "qpc.metadata" (dict "root" . "name" "init" "as" "layout") }}
data:
  layout.yaml: |
    {{- include "qpc.layout" . | nindent 4 }}
---
{{ include "qpc.job" (dict "root" . "name" "init"
  "container" (dict "command" (list "qpc-ops") "args" (list "--namespace" .Release.Namespace "--release" .Release.Name "init"))
  "spec" (dict "restartPolicy" "Never" "serviceAccountName" (print .Release.Name "-init"))
  "annotations" (dict "checksum/layout" (include "qpc.layout" . | sha256sum))
) }}
{{- /* A restore needs an empty database, and migrates it itself. */}}
{{- if not .Values.restore.archive }}
---
{{ include "qpc.job" (dict "root" . "name" "migrate" "configured" true
  "container" (dict "args" (list "migrate"))
  "spec" (dict "restartPolicy" "Never" "serviceAccountName" (print .Release.Name "-server"))
) }}
{{- end }}
