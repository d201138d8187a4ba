{{/* The pods of the parts that are `names`. */}}
{{- define "qpc.podsOf" -}}
podSelector:
  matchLabels:
    app.kubernetes.io/name: quicprochat
    app.kubernetes.io/instance: {{ .root.Release.Name | quote }}
  matchExpressions:
    - {key: app.kubernetes.io/component, operator: In, values: {{ toJson .names }}}
{{- end -}}

{{- if .Values.networkPolicy.enabled }}
{{- $policy := .Values.networkPolicy }}
{{- range include "qpc.services" . | fromJsonArray }}
{{- $part := dict "root" $ "name" .name }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "qpc.metadata" $part }}
spec:
  podSelector:
    matchLabels:
      {{- include "qpc.selector" $part | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{protocol: TCP, port: 9090}]
      {{- with $policy.metricsFrom }}
      from: {{ toJson . }}
      {{- end }}
    {{- if .grpc }}
    - ports: [{protocol: TCP, port: {{ .grpc }}}]
      from:
        - {{ include "qpc.podsOf" (dict "root" $ "names" .callers) | indent 10 | trim }}
    {{- end }}
    {{- if .public }}
    - ports:
        - {protocol: TCP, port: {{ .public }}}
        {{- if eq .name "gateway" }}
        - {protocol: UDP, port: {{ .public }}}
        {{- end }}
      {{- if and (eq .name "cache") $policy.cacheFrom }}
      from: {{ toJson $policy.cacheFrom }}
      {{- end }}
    {{- end }}
{{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "qpc.metadata" (dict "root" . "name" "init" "as" "jobs") }}
spec:
  {{- include "qpc.podsOf" (dict "root" . "names" (list "init" "migrate" "test" "backup" "backup-claim" "restore")) | nindent 2 }}
  policyTypes: [Ingress]

{{- if ne .Values.postgresql.source "existing" }}
{{- $part := dict "root" . "name" "postgresql" }}
{{- $isCluster := eq .Values.postgresql.source "cloudNativePG" }}
{{- $pods := ternary (dict "cnpg.io/cluster" (print .Release.Name "-postgresql")) (include "qpc.selector" $part | fromYaml) $isCluster }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "qpc.metadata" $part }}
spec:
  podSelector:
    matchLabels: {{ toJson $pods }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{protocol: TCP, port: 5432}]
      from:
        - {{ include "qpc.podsOf" (dict "root" . "names" (concat (include "qpc.roles" . | splitList " ") (list "migrate" "backup" "restore"))) | indent 10 | trim }}
    {{- if $isCluster }}
    {{- /* Replication, and the operator's calls to each instance's manager. */}}
    - ports: [{protocol: TCP, port: 5432}, {protocol: TCP, port: 8000}]
      from:
        - podSelector:
            matchLabels: {{ toJson $pods }}
        - namespaceSelector: {}
          podSelector:
            matchLabels: {app.kubernetes.io/name: cloudnative-pg}
    - ports: [{protocol: TCP, port: 9187}]
      {{- with $policy.metricsFrom }}
      from: {{ toJson . }}
      {{- end }}
    {{- end }}
{{- end }}
{{- end }}
