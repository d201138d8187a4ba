{{- define "qpc.clusterSpec" -}}
{{- $values := .Values.postgresql -}}
instances: {{ int $values.cloudNativePG.instances }}
inheritedMetadata:
  labels:
    app.kubernetes.io/instance: {{ .Release.Name | quote }}
primaryUpdateMethod: switchover
{{- /* The services never close their pools, so a smart shutdown would only wait out its three minutes. */}}
smartShutdownTimeout: 5
postgresql:
  parameters:
    max_connections: {{ int $values.maxConnections | quote }}
  {{- if gt (int $values.cloudNativePG.instances) 1 }}
  {{- /* A standby that lags would lose acknowledged messages when it is promoted. */}}
  synchronous: {method: any, number: 1, dataDurability: required}
  {{- end }}
bootstrap:
  initdb:
    database: qpc
    owner: qpc
    postInitApplicationSQL:
      {{- /* A backup is verified in a scratch database. */}}
      - ALTER ROLE qpc CREATEROLE CREATEDB
storage:
  size: {{ $values.storage.size }}
  {{- with $values.storage.storageClass }}
  storageClass: {{ quote . }}
  {{- end }}
resources:
  {{- toYaml $values.resources | nindent 2 }}
{{- end -}}

{{- if eq .Values.postgresql.source "cloudNativePG" }}
{{- $own := .Values.postgresql.cloudNativePG.spec }}
{{- $spec := include "qpc.clusterSpec" . | fromYaml }}
{{- /* A Cluster has one way to begin, and each would call the database and its owner `app`. */}}
{{- range $way, $_ := omit ($own.bootstrap | default dict) "initdb" }}
{{- $_ := set $spec "bootstrap" (dict $way (dict "database" "qpc" "owner" "qpc")) }}
{{- end }}
apiVersion: postgresql.cnpg.io/v1
kind: Cluster
{{ include "qpc.metadata" (dict "root" . "name" "postgresql" "annotations" (dict "helm.sh/resource-policy" "keep")) }}
spec:
  {{- mergeOverwrite $spec (deepCopy $own) | toYaml | nindent 2 }}
{{- end }}
