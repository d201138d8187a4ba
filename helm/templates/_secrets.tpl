{{/* Which Secrets there are, and which pod gets what of them. */}}

{{/* The `secrets` of the layout that `qpc-ops` reads, as JSON. */}}
{{- define "qpc.secrets" -}}
{{- $release := .Release.Name -}}
{{- $secrets := dict -}}

{{- $database := .Values.postgresql -}}
{{- if eq $database.source "cloudNativePG" -}}
{{- $database = dict "existingSecret" (print $release "-postgresql-app") "key" "uri" -}}
{{- end -}}
{{- range list (list "db-key" "key" .Values.dbKey) (list "sign-up" "token" .Values.signUpToken) (list "database" "url" $database) -}}
{{- $values := last . -}}
{{- if $values.existingSecret -}}
{{- $_ := set $secrets (first .) (dict "name" $values.existingSecret "key" $values.key) -}}
{{- else -}}
{{- $_ := set $secrets (first .) (dict "name" (print $release "-" (first .)) "key" (index . 1) "generate" true) -}}
{{- end -}}
{{- end -}}

{{- with .Values.postgresql.caSecret }}{{ $_ := set $secrets "database-ca" (dict "name" .) }}{{ end -}}

{{- $generated := list -}}
{{- range include "qpc.roles" . | splitList " " }}{{ $generated = append $generated (print . "-database") }}{{ end -}}

{{/* cert-manager's have names of their own, so that a change of source replaces the pods. */}}
{{- if eq .Values.tls.source "generated" -}}
{{- $generated = concat $generated (list "tls-ca" "tls") -}}
{{- else -}}
{{- $_ := set $secrets "tls" (dict "name" (.Values.tls.existingSecret | default (print $release "-certificate"))) -}}
{{- end -}}
{{- range include "qpc.services" . | fromJsonArray -}}
{{- if eq $.Values.internalTls.source "generated" -}}
{{- $generated = concat $generated (list "internal-ca" (print .name "-tls")) -}}
{{- else -}}
{{- $name := get $.Values.internalTls.existingSecrets .key | default (print $release "-" .name "-certificate") -}}
{{- $_ := set $secrets (print .name "-tls") (dict "name" $name) -}}
{{- end -}}
{{- end -}}

{{- range $generated }}{{ $_ := set $secrets . (dict "name" (print $release "-" .) "generate" true) }}{{ end -}}
{{- toJson $secrets -}}
{{- end -}}

{{/* A part's secret files, as JSON. Each is [SECRET, KEY, FILE, the VARIABLE that names it]. */}}
{{- define "qpc.files" -}}
{{- $name := .name -}}
{{- $values := .root.Values -}}
{{- $secrets := include "qpc.secrets" .root | fromJson -}}
{{- $signUp := get $secrets "sign-up" -}}
{{- $dbKey := get $secrets "db-key" -}}
{{- $files := list -}}

{{- with get $secrets (print $name "-tls") -}}
{{- $files = append $files (list .name "ca.crt" "internal-ca.crt" "QPC_INTERNAL_CA") -}}
{{- $files = append $files (list .name "tls.crt" "internal.crt" "QPC_INTERNAL_CERT") -}}
{{- $files = append $files (list .name "tls.key" "internal.key" "QPC_INTERNAL_KEY") -}}
{{- end -}}
{{- if has $name (list "gateway" "test") -}}
{{- $files = append $files (list $secrets.tls.name "tls.crt" "tls.crt" "QPC_TLS_CERT") -}}
{{- end -}}
{{- if eq $name "gateway" -}}
{{- $files = append $files (list $secrets.tls.name "tls.key" "tls.key" "QPC_TLS_KEY") -}}
{{- end -}}
{{- if has $name (list "auth" "test" "backup") -}}
{{- $files = append $files (list $signUp.name $signUp.key "sign-up-token" "QPC_AUTH_TOKEN_FILE") -}}
{{- end -}}
{{- if has $name (list "auth" "key-transparency" "federation" "backup") -}}
{{- $files = append $files (list $dbKey.name $dbKey.key "db-key" "QPC_DB_KEY_FILE") -}}
{{- end -}}

{{- $roles := include "qpc.roles" . | splitList " " -}}
{{- range $roles -}}
{{- if has $name (list . "migrate" "restore") -}}
{{- $variable := printf "QPC_%s_DATABASE_URL_FILE" (upper . | replace "-" "_") -}}
{{- $files = append $files (list (get $secrets (print . "-database")).name "database-url" (print . "-database-url") $variable) -}}
{{- end -}}
{{- end -}}
{{- $owners := list "migrate" "backup" "restore" -}}
{{- if has $name $owners -}}
{{- $files = append $files (list $secrets.database.name $secrets.database.key "database-url" "QPC_DATABASE_URL_FILE") -}}
{{- end -}}
{{- if and (hasKey $secrets "database-ca") (has $name (concat $roles $owners)) -}}
{{- $files = append $files (list (get $secrets "database-ca").name "ca.crt" "database-ca.crt" "") -}}
{{- end -}}
{{- if eq $name "postgresql" -}}
{{- $files = append $files (list $secrets.database.name "password" "password" "POSTGRES_PASSWORD_FILE") -}}
{{- end -}}

{{- if eq $name "cache" -}}
{{- with $values.cache.tlsSecret -}}
{{- $files = append $files (list . "tls.crt" "cache.crt" "QPC_CACHE_TLS_CERT") -}}
{{- $files = append $files (list . "tls.key" "cache.key" "QPC_CACHE_TLS_KEY") -}}
{{- end -}}
{{- end -}}
{{- if has $name (list "cache" "backup" "restore") -}}
{{- with $values.cache.s3.existingSecret -}}
{{- $files = append $files (list . "secret-key" "s3-secret-key" "QPC_CACHE_S3_SECRET_KEY_FILE") -}}
{{- end -}}
{{- end -}}
{{- if has $name (list "backup" "restore") -}}
{{- with $values.backup.s3.existingSecret -}}
{{- $files = append $files (list . "secret-key" "backup-s3-secret-key" "QPC_BACKUP_S3_SECRET_KEY_FILE") -}}
{{- end -}}
{{- with $values.backup.passphraseSecret -}}
{{- $files = append $files (list . "passphrase" "passphrase" "QPC_BACKUP_PASSPHRASE_FILE") -}}
{{- end -}}
{{- end -}}
{{- if and (eq $name "backup") $values.backup.scratchSecret -}}
{{- $files = append $files (list $values.backup.scratchSecret "url" "scratch-url" "QPC_BACKUP_SCRATCH_URL_FILE") -}}
{{- end -}}
{{- if and (eq $name "restore") $values.restore.identitySecret -}}
{{- $files = append $files (list $values.restore.identitySecret "identity" "identity" "") -}}
{{- end -}}
{{- if eq $name "federation" -}}
{{- with $values.federation.tlsSecret -}}
{{- $files = append $files (list . "tls.crt" "federation.crt" "QPC_FEDERATION_FEDERATION_CERT") -}}
{{- $files = append $files (list . "tls.key" "federation.key" "QPC_FEDERATION_FEDERATION_KEY") -}}
{{- end -}}
{{- with $values.federation.caSecret -}}
{{- $files = append $files (list . "ca.crt" "federation-ca.crt" "QPC_FEDERATION_FEDERATION_CA") -}}
{{- end -}}
{{- end -}}
{{- toJson $files -}}
{{- end -}}
