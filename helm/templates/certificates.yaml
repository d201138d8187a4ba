{{- $secrets := include "qpc.secrets" . | fromJson }}
{{- $template := dict "labels" (dict "app.kubernetes.io/instance" .Release.Name) }}
{{- if eq .Values.tls.source "certManager" }}
{{- $names := dict }}
{{- range include "qpc.hosts" . | fromJsonArray }}
{{- $field := ternary "ipAddresses" "dnsNames" (regexMatch "^[0-9.]+$|:" .) }}
{{- $_ := set $names $field (append (get $names $field | default list) .) }}
{{- end }}
---
apiVersion: cert-manager.io/v1
kind: Certificate
{{ include "qpc.metadata" (dict "root" . "name" "gateway" "as" "certificate") }}
spec:
  secretName: {{ $secrets.tls.name }}
  secretTemplate: {{ toJson $template }}
  issuerRef: {{ toJson .Values.tls.issuerRef }}
  {{- toYaml $names | nindent 2 }}
  usages: [digital signature, server auth]
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Always}
{{- end }}

{{- if eq .Values.internalTls.source "certManager" }}
{{- $issuer := .Values.internalTls.issuerRef }}
{{- if not $issuer }}
{{- $issuer = dict "kind" "Issuer" "name" (print .Release.Name "-internal") }}
---
apiVersion: cert-manager.io/v1
kind: Issuer
{{ include "qpc.metadata" (dict "root" . "name" "init" "as" "self-signed") }}
spec:
  selfSigned: {}
---
apiVersion: cert-manager.io/v1
kind: Certificate
{{ include "qpc.metadata" (dict "root" . "name" "init" "as" "internal-ca-certificate") }}
spec:
  secretName: {{ .Release.Name }}-internal-ca-certificate
  secretTemplate: {{ toJson $template }}
  issuerRef: {kind: Issuer, name: {{ .Release.Name }}-self-signed}
  isCA: true
  commonName: {{ .Release.Name }} internal CA
  {{- /* A new key would come with no overlap, so a renewal keeps the old. */}}
  duration: 87600h0m0s
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Never}
---
apiVersion: cert-manager.io/v1
kind: Issuer
{{ include "qpc.metadata" (dict "root" . "name" "init" "as" "internal") }}
spec:
  ca:
    secretName: {{ .Release.Name }}-internal-ca-certificate
{{- end }}
{{- range include "qpc.services" . | fromJsonArray }}
---
apiVersion: cert-manager.io/v1
kind: Certificate
{{ include "qpc.metadata" (dict "root" $ "name" .name "as" (print .name "-certificate")) }}
spec:
  secretName: {{ (get $secrets (print .name "-tls")).name }}
  secretTemplate: {{ toJson $template }}
  issuerRef: {{ toJson $issuer }}
  commonName: {{ .name }}.qpc.internal
  dnsNames: [{{ .name }}.qpc.internal]
  usages: [digital signature, server auth, client auth]
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Always}
{{- end }}
{{- end }}
