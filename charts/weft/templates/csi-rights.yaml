{{- if include "weft.servesClaims" . }}
{{- $namespace := include "weft.csiNamespace" . }}
{{- $plugin := printf "%s-csi-node" .Release.Name }}
{{- $accounts := list $plugin (printf "%s-mounter" .Release.Name) }}
{{- $labels := set (include "weft.labels" . | fromYaml) "app.kubernetes.io/component" "csi-node" | toYaml }}
{{- range $accounts }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ . }}
  namespace: {{ $namespace | quote }}
  labels:
    {{- $labels | nindent 4 }}
{{- end }}
---
# To tell of a dead mount on its pod, in any namespace. The plugin reads nothing from the API server.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $plugin }}-{{ .Release.Namespace }}
  labels:
    {{- $labels | nindent 4 }}
rules:
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $plugin }}-{{ .Release.Namespace }}
  labels:
    {{- $labels | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: {{ $plugin }}-{{ .Release.Namespace }}
subjects:
  - kind: ServiceAccount
    name: {{ $plugin }}
    namespace: {{ $namespace | quote }}
{{- if .Capabilities.APIVersions.Has "security.openshift.io/v1" }}
---
# Both pods run as root with a directory of the node's.
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ .Release.Name }}-csi-privileged
  namespace: {{ $namespace | quote }}
  labels:
    {{- $labels | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: system:openshift:scc:privileged
subjects:
  {{- range $accounts }}
  - kind: ServiceAccount
    name: {{ . }}
    namespace: {{ $namespace | quote }}
  {{- end }}
{{- end }}
{{- if and (hasPrefix "system-" (.Values.csi.priorityClassName | default "")) (ne $namespace "kube-system") }}
---
# GKE admits pods of a system priority outside kube-system only under a quota for it. This one limits nothing.
apiVersion: v1
kind: ResourceQuota
metadata:
  name: {{ .Release.Name }}-csi-priority
  namespace: {{ $namespace | quote }}
  labels:
    {{- $labels | nindent 4 }}
spec:
  hard:
    pods: 1G
  scopeSelector:
    matchExpressions:
      - scopeName: PriorityClass
        operator: In
        values: [{{ .Values.csi.priorityClassName | quote }}]
{{- end }}
{{- end }}
