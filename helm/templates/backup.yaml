{{/* What the CronJob and the restore Job have in common, as JSON: `env`, `mounts` and `volumes`. */}}
{{- define "qpc.backupAccess" -}}
{{- $values := .root.Values -}}
{{- $release := .root.Release.Name -}}
{{- $env := list (dict "name" "QPC_OPERATOR" "value" (print $release "-" .name)) -}}
{{- $mounts := list -}}
{{- $volumes := list -}}
{{- $isRestore := eq .name "restore" -}}

{{- if eq $values.cache.store "volume" -}}
{{- $mounts = append $mounts (dict "name" "cache" "mountPath" "/var/lib/qpc/cache" "readOnly" (not $isRestore)) -}}
{{- $claim := $values.cache.volume.existingClaim | default (print $release "-cache") -}}
{{- $volumes = append $volumes (dict "name" "cache" "persistentVolumeClaim" (dict "claimName" $claim)) -}}
{{- end -}}
{{- with $values.cache.s3.existingSecret -}}
{{- $env = append $env (dict "name" "QPC_CACHE_S3_ACCESS_KEY" "valueFrom" (dict "secretKeyRef" (dict "name" . "key" "access-key"))) -}}
{{- end -}}

{{- if eq $values.backup.store "volume" -}}
{{- $mounts = append $mounts (dict "name" "backups" "mountPath" "/backups" "readOnly" $isRestore) -}}
{{- $claim := $values.backup.volume.existingClaim | default (print $release "-backup") -}}
{{- $volumes = append $volumes (dict "name" "backups" "persistentVolumeClaim" (dict "claimName" $claim)) -}}
{{- end -}}
{{- with $values.backup.s3 -}}
{{- with .endpoint }}{{ $env = append $env (dict "name" "QPC_BACKUP_S3_ENDPOINT" "value" .) }}{{ end -}}
{{- with .region }}{{ $env = append $env (dict "name" "QPC_BACKUP_S3_REGION" "value" .) }}{{ end -}}
{{- if .ambientCredentials }}{{ $env = append $env (dict "name" "QPC_BACKUP_S3_AMBIENT_CREDENTIALS" "value" "true") }}{{ end -}}
{{- with .existingSecret -}}
{{- $env = append $env (dict "name" "QPC_BACKUP_S3_ACCESS_KEY" "valueFrom" (dict "secretKeyRef" (dict "name" . "key" "access-key"))) -}}
{{- end -}}
{{- end -}}
{{- dict "env" $env "mounts" $mounts "volumes" $volumes | toJson -}}
{{- end -}}

{{- define "qpc.backupFolder" -}}
{{- with .Values.backup -}}
{{- ternary "/backups" (printf "s3://%s/%s" .s3.bucket (trimAll "/" .s3.prefix) | trimSuffix "/") (eq .store "volume") -}}
{{- end -}}
{{- end -}}

{{- $release := .Release.Name }}
{{- $backup := .Values.backup }}
{{- $restore := .Values.restore }}
{{- $secrets := include "qpc.secrets" . | fromJson }}

{{- /* The generated Secrets that clients and the database know the server by, each with its folder in an archive. */}}
{{- $identity := dict }}
{{- range $part, $folder := dict "db-key" "db-key" "sign-up" "sign-up" "tls" "tls" "tls-ca" "authorities/tls-ca" }}
{{- if dig $part "generate" false $secrets }}{{ $_ := set $identity $part $folder }}{{ end }}
{{- end }}

{{- if or $backup.enabled $restore.archive }}
apiVersion: v1
kind: ServiceAccount
{{ include "qpc.metadata" (dict "root" . "name" (ternary "backup" "restore" (empty $restore.archive)) "annotations" $backup.serviceAccountAnnotations) }}
automountServiceAccountToken: false
{{- if and (eq $backup.store "volume") (not $backup.volume.existingClaim) }}
---
apiVersion: v1
kind: PersistentVolumeClaim
{{ include "qpc.metadata" (dict "root" . "name" "backup" "annotations" (dict "helm.sh/resource-policy" "keep")) }}
spec:
  accessModes: [ReadWriteOnce]
  {{- with $backup.volume.storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests: {storage: {{ $backup.volume.size }}}
{{- end }}
{{- end }}

{{- if $restore.archive }}
{{- $access := include "qpc.backupAccess" (dict "root" . "name" "restore") | fromJson }}
{{- $args := list "backup" "restore" (print (include "qpc.backupFolder" .) "/" $restore.archive) "--secrets-of" $release "--yes" }}
{{- if $restore.identitySecret }}{{ $args = concat $args (list "--identity" "/run/qpc/identity") }}{{ end }}
{{- if $restore.keepCertificate }}{{ $args = append $args "--keep-certificate" }}{{ end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "qpc.metadata" (dict "root" . "name" "restore") }}
rules:
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get]
    resourceNames: [{{ $release }}-layout]
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get]
    resourceNames: [{{ quote (get $secrets "db-key").name }}]
  {{- /* With no names, a rule would cover every Secret. */}}
  {{- with $identity }}
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, update]
    resourceNames:
      {{- range $part, $_ := . }}
      - {{ (get $secrets $part).name }}
      {{- end }}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
{{ include "qpc.metadata" (dict "root" . "name" "restore") }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $release }}-restore}
subjects:
  - {kind: ServiceAccount, name: {{ $release }}-restore, namespace: {{ .Release.Namespace | quote }}}
---
{{ include "qpc.job" (dict "root" . "name" "restore" "configured" true "values" $backup
  "container" (dict "command" (list "qpc-ops") "args" $args "env" $access.env "volumeMounts" $access.mounts)
  "spec" (dict "restartPolicy" "Never" "serviceAccountName" (print $release "-restore") "volumes" $access.volumes)
) }}

{{- else if $backup.enabled }}
{{- $access := include "qpc.backupAccess" (dict "root" . "name" "backup") | fromJson }}
{{- $mounts := $access.mounts }}
{{- $volumes := $access.volumes }}
{{- $args := list "backup" "run" "--output" (include "qpc.backupFolder" .) "--keep" (int $backup.keep | toString) }}
{{- range $backup.recipients }}{{ $args = concat $args (list "--recipient" .) }}{{ end }}
{{- if $identity }}{{ $args = concat $args (list "--secrets-dir" "/run/qpc-secrets") }}{{ end }}
{{- /* Whole, since a rotation adds keys to them. A CA may be kept offline. */}}
{{- range $part, $folder := $identity }}
{{- $mounts = append $mounts (dict "name" $part "mountPath" (print "/run/qpc-secrets/" $folder) "readOnly" true) }}
{{- $volumes = append $volumes (dict "name" $part "secret" (dict "secretName" (get $secrets $part).name "defaultMode" 0440 "optional" (eq $part "tls-ca"))) }}
{{- end }}
{{- $values := deepCopy $backup }}
{{- if include "qpc.cacheIsAlone" . }}
{{- /* Only the cache's own node can mount its volume. */}}
{{- $beside := dict "topologyKey" "kubernetes.io/hostname" "labelSelector" (dict "matchLabels" (include "qpc.selector" (dict "root" . "name" "cache") | fromYaml)) }}
{{- $values = mergeOverwrite $values (dict "pod" (dict "affinity" (dict "podAffinity" (dict "requiredDuringSchedulingIgnoredDuringExecution" (list $beside))))) }}
{{- end }}
{{- if and (eq $backup.store "volume") (not $backup.volume.existingClaim) }}
{{- /* Most storage binds a claim only once a pod mounts it, and `helm --wait` waits for that. */}}
---
{{ include "qpc.job" (dict "root" . "name" "backup-claim" "values" $values
  "container" (dict "command" (list "qpc-ops") "args" (list "backup" "list" "/backups") "volumeMounts" (list (dict "name" "backups" "mountPath" "/backups")))
  "spec" (dict "restartPolicy" "Never" "volumes" (list (dict "name" "backups" "persistentVolumeClaim" (dict "claimName" (print $release "-backup")))))
) }}
{{- end }}
---
apiVersion: batch/v1
kind: CronJob
{{ include "qpc.metadata" (dict "root" . "name" "backup") }}
spec:
  schedule: {{ quote $backup.schedule }}
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      {{- /* Each attempt that fails to verify leaves an archive. */}}
      backoffLimit: 1
      activeDeadlineSeconds: {{ int $backup.timeoutSeconds }}
      template:
        {{- include "qpc.pod" (dict "root" . "name" "backup" "configured" true "values" $values
          "container" (dict "command" (list "qpc-ops") "args" $args "env" $access.env "volumeMounts" $mounts)
          "spec" (dict "restartPolicy" "Never" "serviceAccountName" (print $release "-backup") "volumes" $volumes)
        ) | nindent 8 }}
{{- end }}
