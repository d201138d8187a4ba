{{/*
The `metadata` and `spec` of a part's pod, which has one container. It also takes:
  values      the part's values, with `pod` and `resources`
  container   the container's own fields; the image is the server's unless they name one
  spec        the pod's own fields
  configured  whether it gets the server's settings
  labels, annotations
*/}}
{{- define "qpc.pod" -}}
{{- $root := .root -}}
{{- $pod := mergeOverwrite (deepCopy $root.Values.pod) (deepCopy .values.pod) -}}
{{- $annotations := merge dict (.annotations | default dict) $pod.annotations -}}
{{- $env := .container.env | default list -}}
{{- $mounts := .container.volumeMounts | default list -}}
{{- $volumes := .spec.volumes | default list -}}

{{- if .configured -}}
{{- $_ := set $annotations "checksum/config" (include "qpc.config" $root | sha256sum) -}}
{{- $env = append $env (dict "name" "QPC_CONFIG" "value" "/etc/qpc/qpc-server.yaml") -}}
{{- $mounts = append $mounts (dict "name" "config" "mountPath" "/etc/qpc" "readOnly" true) -}}
{{- $volumes = append $volumes (dict "name" "config" "configMap" (dict "name" (print $root.Release.Name "-config"))) -}}
{{- end -}}

{{- $sources := list -}}
{{- range include "qpc.files" . | fromJsonArray -}}
{{- $file := index . 2 -}}
{{- $sources = append $sources (dict "secret" (dict "name" (first .) "items" (list (dict "key" (index . 1) "path" $file)))) -}}
{{- with last . }}{{ $env = append $env (dict "name" . "value" (print "/run/qpc/" $file)) }}{{ end -}}
{{- end -}}
{{- if $sources -}}
{{- $mounts = append $mounts (dict "name" "secrets" "mountPath" "/run/qpc" "readOnly" true) -}}
{{- $volumes = append $volumes (dict "name" "secrets" "projected" (dict "defaultMode" 0440 "sources" $sources)) -}}
{{- end -}}

{{- range $pod.env -}}
{{- $env = append $env (ternary (dict "name" .name "value" (include "qpc.text" .value)) . (hasKey . "value")) -}}
{{- end -}}

metadata:
  labels:
    {{- include "qpc.texts" (merge (include "qpc.selector" . | fromYaml) (.labels | default dict) $pod.labels) | nindent 4 }}
  {{- with $annotations }}
  annotations:
    {{- include "qpc.texts" . | nindent 4 }}
  {{- end }}
spec:
  {{- omit .spec "volumes" | toYaml | nindent 2 }}
  automountServiceAccountToken: {{ has .name (list "init" "restore") }}
  {{- /* The links of a release named qpc would be variables that begin with QPC_. */}}
  enableServiceLinks: false
  securityContext:
    {{- $restricted := dict "runAsNonRoot" true "seccompProfile" (dict "type" "RuntimeDefault") "fsGroupChangePolicy" "OnRootMismatch" }}
    {{- mergeOverwrite $restricted ($pod.securityContext | default dict) | toYaml | nindent 4 }}
  {{- with $root.Values.image.pullSecrets }}
  imagePullSecrets:
    {{- range . }}
    - name: {{ quote . }}
    {{- end }}
  {{- end }}
  {{- with $pod.nodeSelector }}
  nodeSelector:
    {{- include "qpc.texts" . | nindent 4 }}
  {{- end }}
  {{- range $field := list "affinity" "priorityClassName" "tolerations" }}
  {{- with get $pod $field }}
  {{- dict $field . | toYaml | nindent 2 }}
  {{- end }}
  {{- end }}
  containers:
    - name: {{ .name }}
      image: {{ .container.image | default (include "qpc.image" $root) | quote }}
      imagePullPolicy: {{ $root.Values.image.pullPolicy }}
      {{- omit .container "image" "env" "volumeMounts" | toYaml | nindent 6 }}
      {{- with $env }}
      env:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with $mounts }}
      volumeMounts:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      resources:
        {{- toYaml .values.resources | nindent 8 }}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities:
          drop: [ALL]
      terminationMessagePolicy: FallbackToLogsOnError
  {{- with $volumes }}
  volumes:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end -}}
