{{/* The mistakes that values.schema.json cannot see, all at once, each with its next step. */}}
{{- define "qpc.validate" -}}
{{- $lines := list -}}
{{- range list "name" "production" "sources" "services" "cache" "federation" "backup" "connections" -}}
{{- range include (print "qpc.validate." .) $ | splitList "\n" }}{{ $lines = append $lines (trim .) }}{{ end -}}
{{- end -}}
{{- with compact $lines }}{{ fail (print "\n- " (join "\n- " .)) }}{{ end -}}
{{- end -}}

{{- define "qpc.validate.name" }}
{{- if not (regexMatch "^[a-z]([-a-z0-9]*[a-z0-9])?$" .Release.Name) }}
  the release's name begins the names of its Services, so it must be a DNS label; start it with a letter, and use only a-z, 0-9 and -
{{- end }}
{{- if gt (len .Release.Name) 39 }}
  the release's name leaves no room for the names of its Services; choose one of at most 39 characters
{{- end }}
{{- end }}

{{- define "qpc.validate.production" }}
{{- if .Values.production }}
{{- if regexMatch `(^|\.)localhost$` .Values.domain }}
  production refuses the domain {{ .Values.domain }}, which could never change; set domain to your own
{{- end }}
{{- if eq .Values.postgresql.source "bundled" }}
  production refuses the bundled PostgreSQL, which has no standby and no backups; set postgresql.source to cloudNativePG or existing
{{- end }}
{{- if and .Values.cache.service.enabled (ne .Values.cache.service.type "ClusterIP") (not .Values.cache.tlsSecret) }}
  API keys would reach the cache from outside without TLS; set cache.tlsSecret, or keep cache.service.type ClusterIP behind a proxy
{{- end }}
{{- end }}
{{- end }}

{{/* A value that its source does not use would be ignored in silence. */}}
{{- define "qpc.validate.sources" }}
{{- range list
  (list "tls" "existing" "existingSecret" "a Secret with tls.crt and tls.key")
  (list "tls" "certManager" "issuerRef" "the kind and name of an issuer")
  (list "internalTls" "existing" "existingSecrets" "")
  (list "internalTls" "certManager" "issuerRef" "")
  (list "postgresql" "existing" "existingSecret" "a Secret with the URL of the database's owner")
  (list "postgresql" "existing" "caSecret" "")
}}
{{- $section := first . }}
{{- $source := index . 1 }}
{{- $field := index . 2 }}
{{- $values := get $.Values $section }}
{{- if and (ne $values.source $source) (get $values $field) }}
  {{ $section }}.{{ $field }} is not used while {{ $section }}.source is {{ $values.source }}; set that to {{ $source }}
{{- else if and (eq $values.source $source) (not (get $values $field)) (last .) }}
  {{ $section }}.source is {{ $source }}; set {{ $section }}.{{ $field }} to {{ last . }}
{{- end }}
{{- end }}
{{- if eq .Values.internalTls.source "existing" }}
{{- range include "qpc.services" . | fromJsonArray }}
{{- if not (get $.Values.internalTls.existingSecrets .key) }}
  internalTls.source is existing; set internalTls.existingSecrets.{{ .key }} to a Secret with a certificate for {{ .name }}.qpc.internal
{{- end }}
{{- end }}
{{- end }}
{{- end }}

{{- define "qpc.validate.services" }}
{{- range include "qpc.services" . | fromJsonArray }}
{{- $key := .key }}
{{- $values := get $.Values $key }}
{{- if $values.autoscaling.enabled }}
{{- if or (lt (int $values.replicas) 1) (gt (int $values.replicas) (int .most)) }}
  {{ $key }}.replicas is the least that autoscaling keeps; set it from 1 to {{ $key }}.autoscaling.maxReplicas
{{- end }}
{{- if not (dig "requests" "cpu" "" $values.resources) }}
  autoscaling measures against the CPU request; set {{ $key }}.resources.requests.cpu
{{- end }}
{{- end }}
{{- with $values.service }}
{{- $type := .type }}
{{- range $field, $_ := . }}
{{- if and (hasPrefix "loadBalancer" $field) (ne $type "LoadBalancer") }}
  {{ $key }}.service.{{ $field }} needs a balancer; set {{ $key }}.service.type to LoadBalancer
{{- else if and (has $field (list "nodePort" "externalTrafficPolicy")) (eq $type "ClusterIP") }}
  {{ $key }}.service.{{ $field }} is for traffic from outside; set {{ $key }}.service.type to NodePort or LoadBalancer
{{- end }}
{{- end }}
{{- end }}
{{- end }}
{{- with .Values.gateway.service }}
{{- if and .split (ne .type "LoadBalancer") }}
  gateway.service.split is for a balancer that cannot mix UDP and TCP; set gateway.service.type to LoadBalancer
{{- end }}
{{- if and (eq .type "NodePort") (not .nodePort) }}
  clients need one port for UDP and TCP that lasts; set gateway.service.nodePort, such as 30001
{{- else if and (eq .type "LoadBalancer") .nodePort }}
  a balancer finds the gateway's node ports for itself; leave gateway.service.nodePort out
{{- end }}
{{- end }}
{{- end }}

{{- define "qpc.validate.cache" }}
{{- $cache := .Values.cache }}
{{- if and (include "qpc.cacheIsAlone" .) (or (gt (int $cache.replicas) 1) $cache.autoscaling.enabled) }}
  several cache replicas cannot share a {{ $cache.volume.accessMode }} volume; set cache.store to s3, or cache.volume.accessMode to ReadWriteMany
{{- end }}
{{- if eq $cache.store "s3" }}
{{- if not $cache.s3.bucket }}
  cache.store is s3; set cache.s3.bucket
{{- end }}
{{- if eq (not (empty $cache.s3.existingSecret)) $cache.s3.ambientCredentials }}
  a bucket needs one kind of credentials; set either cache.s3.existingSecret or cache.s3.ambientCredentials
{{- end }}
{{- else }}
{{- if compact (values $cache.s3) }}
  cache.s3 is not used while cache.store is volume; set that to s3
{{- end }}
{{- with dig "cache" "max_size" "" .Values.config }}
{{- if ge (include "qpc.bytes" . | int64) (include "qpc.bytes" $cache.volume.size | int64) }}
  config.cache.max_size would fill the volume; lower it, or raise cache.volume.size
{{- end }}
{{- end }}
{{- end }}
{{- end }}

{{- define "qpc.validate.federation" }}
{{- $federation := .Values.federation }}
{{- $settings := .Values.config.federation | default dict }}
{{- if or $settings.peers $settings.open $settings.allow $federation.service.enabled }}
{{- if not $federation.enabled }}
  federation has peers or a Service, but is off; set federation.enabled
{{- else if not $federation.service.enabled }}
  other domains must be able to dial in; set federation.service.enabled
{{- end }}
{{- end }}
{{- range $settings.peers }}
{{- if not (or .key $federation.caSecret) }}
  nothing says how to know the peer {{ .domain }}; give it the key that its `qpc-ops peer export` prints, or set federation.caSecret
{{- end }}
{{- end }}
{{- end }}

{{- define "qpc.validate.backup" }}
{{- $backup := .Values.backup }}
{{- $restore := .Values.restore }}
{{- if and $backup.enabled (eq (empty $backup.recipients) (empty $backup.passphraseSecret)) }}
  a backup is encrypted in one way; set either backup.recipients or backup.passphraseSecret
{{- end }}
{{- if and $restore.archive (not (or $restore.identitySecret $backup.passphraseSecret)) }}
  nothing opens the archive; set restore.identitySecret, or backup.passphraseSecret
{{- end }}
{{- $spec := .Values.postgresql.cloudNativePG.spec }}
{{- if and $backup.enabled (eq .Values.postgresql.source "cloudNativePG") (not (or $spec.imageName $spec.imageCatalogRef)) }}
  pg_dump refuses a newer PostgreSQL than its own, 17, and CloudNativePG picks the newest; set imageName or imageCatalogRef in postgresql.cloudNativePG.spec
{{- end }}
{{- if eq $backup.store "s3" }}
{{- if not $backup.s3.bucket }}
  backup.store is s3; set backup.s3.bucket
{{- end }}
{{- if eq (not (empty $backup.s3.existingSecret)) $backup.s3.ambientCredentials }}
  a bucket needs one kind of credentials; set either backup.s3.existingSecret or backup.s3.ambientCredentials
{{- end }}
{{- else if compact (values $backup.s3) }}
  backup.s3 is not used while backup.store is volume; set that to s3
{{- end }}
{{- end }}

{{/* In a roll-out the old pods drain beside the new ones, so twice the replicas hold their pools. */}}
{{- define "qpc.validate.connections" }}
{{- if ne .Values.postgresql.source "existing" }}
{{- $pool := dig "database" "pool_size" 10 .Values.config }}
{{- $needed := 10 }}
{{- range include "qpc.services" . | fromJsonArray }}
{{- if .grpc }}{{ $needed = add $needed (mul 2 .most (add $pool (ternary 3 1 (eq .name "delivery")))) }}{{ end }}
{{- end }}
{{- if gt (int $needed) (int .Values.postgresql.maxConnections) }}
  in a roll-out these replicas take {{ $needed }} connections; raise postgresql.maxConnections to that, or lower config.database.pool_size
{{- end }}
{{- end }}
{{- end }}
