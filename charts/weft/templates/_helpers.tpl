{{- define "weft.name" -}}
{{ printf "%s-operator" .Release.Name | trunc 63 | trimSuffix "-" }}
{{- end }}

{{/* Cluster-wide objects also carry the namespace, so that releases in two namespaces do not collide. */}}
{{- define "weft.clusterName" -}}
{{ include "weft.name" . }}-{{ .Release.Namespace }}
{{- end }}

{{- define "weft.image" -}}
{{- $tag := .Values.image.tag | default .Chart.AppVersion -}}
{{ .Values.image.repository }}:{{ kindIs "string" $tag | ternary $tag (int64 $tag) }}
{{- end }}

{{- define "weft.selector" -}}
app.kubernetes.io/name: weft
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/component: operator
{{- end }}

{{- define "weft.labels" -}}
{{ include "weft.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{- define "weft.subjects" -}}
subjects:
  - kind: ServiceAccount
    name: {{ include "weft.name" . }}
    namespace: {{ .Release.Namespace | quote }}
{{- end }}

{{/* Empty unless claims are served. */}}
{{- define "weft.servesClaims" -}}
{{ if and .Values.csi.enabled (empty .Values.watchNamespace) }}true{{ end }}
{{- end }}

{{- define "weft.csiNamespace" -}}
{{ .Values.csi.namespace | default .Release.Namespace }}
{{- end }}

{{/* Empty unless the platform chooses user and group ids. OpenShift refuses a pod that names its own. */}}
{{- define "weft.platformAssignsUser" -}}
{{ if or .Values.platformAssignsUser (.Capabilities.APIVersions.Has "security.openshift.io/v1") }}true{{ end }}
{{- end }}
