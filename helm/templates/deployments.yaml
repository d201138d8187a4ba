{{- define "qpc.serverContainer" -}}
{{- $values := .root.Values -}}
args: [{{ .name }}]
ports:
  - {name: metrics, containerPort: 9090, protocol: TCP}
  {{- with .grpc }}
  - {name: grpc, containerPort: {{ . }}, protocol: TCP}
  {{- end }}
  {{- with .public }}
  - {name: public, containerPort: {{ . }}, protocol: TCP}
  {{- end }}
  {{- if eq .name "gateway" }}
  - {name: quic, containerPort: {{ .public }}, protocol: UDP}
  {{- end }}
{{- /* /healthz answers without the database, so neither an outage nor the wait for a migration restarts a pod. */}}
livenessProbe:
  httpGet: {path: /healthz, port: metrics}
  periodSeconds: 10
  timeoutSeconds: 5
  failureThreshold: 6
readinessProbe:
  httpGet: {path: /readyz, port: metrics}
  periodSeconds: 2
  timeoutSeconds: 2
  failureThreshold: 3
{{- with .drain }}
lifecycle:
  preStop:
    exec:
      command: [sleep, {{ quote . }}]
{{- end }}
env:
  {{- range $name, $value := $values.traces }}
  - {name: {{ $name }}, value: {{ include "qpc.text" $value | toJson }}}
  {{- end }}
{{- if eq .name "cache" }}
  {{- with $values.cache.s3.existingSecret }}
  - name: QPC_CACHE_S3_ACCESS_KEY
    valueFrom:
      secretKeyRef: {name: {{ quote . }}, key: access-key}
  {{- end }}
{{- if eq $values.cache.store "volume" }}
volumeMounts:
  - {name: cache, mountPath: /var/lib/qpc/cache}
{{- end }}
{{- end }}
{{- end -}}

{{- define "qpc.serverSpec" -}}
{{- $values := .root.Values -}}
{{- $release := .root.Release.Name -}}
{{- $selector := dict "matchLabels" (include "qpc.selector" . | fromYaml) -}}
serviceAccountName: {{ $release }}-{{ ternary "cache" "server" (eq .name "cache") }}
terminationGracePeriodSeconds: {{ add .drain $values.shutdown.timeoutSeconds 5 }}
topologySpreadConstraints:
  {{- range .values.pod.topologySpreadConstraints | default $values.pod.topologySpreadConstraints }}
  - {{ merge (deepCopy .) (dict "labelSelector" $selector) | toJson }}
  {{- else }}
  {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
  - topologyKey: {{ . }}
    maxSkew: 1
    whenUnsatisfiable: ScheduleAnyway
    labelSelector: {{ toJson $selector }}
    matchLabelKeys: [pod-template-hash]
  {{- end }}
  {{- end }}
{{- if and (eq .name "cache") (eq $values.cache.store "volume") }}
volumes:
  - name: cache
    persistentVolumeClaim:
      claimName: {{ $values.cache.volume.existingClaim | default (print $release "-cache") | quote }}
{{- end }}
{{- end -}}

{{- range include "qpc.services" . | fromJsonArray }}
{{- $values := get $.Values .key }}
{{- $isAlone := and (eq .name "cache") (not (empty (include "qpc.cacheIsAlone" $))) }}
{{- /* A pod that must end before the next can start has none to hand over to. */}}
{{- $drain := ternary 0 (int $.Values.shutdown.drainSeconds) $isAlone }}
{{- $part := merge (dict "root" $ "values" $values "drain" $drain) . }}
---
apiVersion: apps/v1
kind: Deployment
{{ include "qpc.metadata" $part }}
spec:
  {{- /* An autoscaler leaves a count of 0 alone. */}}
  {{- if $.Values.restore.archive }}
  replicas: 0
  {{- else if not $values.autoscaling.enabled }}
  replicas: {{ int $values.replicas }}
  {{- end }}
  selector:
    matchLabels:
      {{- include "qpc.selector" $part | nindent 6 }}
  strategy:
    {{- if $isAlone }}
    type: Recreate
    {{- else }}
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0, maxSurge: 25%}
    {{- end }}
  template:
    {{- $container := include "qpc.serverContainer" $part | fromYaml }}
    {{- $spec := include "qpc.serverSpec" $part | fromYaml }}
    {{- $labels := dict "quicprochat/server" "true" }}
    {{- include "qpc.pod" (dict "root" $ "name" .name "values" $values "container" $container "spec" $spec "configured" true "labels" $labels) | nindent 4 }}
{{- end }}
