{{- with .Values.networkPolicy }}
{{- if .enabled }}
{{- range $namespace := .namespaces | default (list ($.Values.watchNamespace | default $.Release.Namespace)) }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $.Release.Name }}-servers
  namespace: {{ $namespace | quote }}
  labels:
    {{- include "weft.labels" $ | nindent 4 }}
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/managed-by: weft-operator
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: In, values: [meta, data]}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - {port: rpc, protocol: TCP}
      from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/managed-by: weft-operator
        {{- range list $.Release.Namespace (include "weft.csiNamespace" $) | uniq }}
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: {{ . | quote }}
          podSelector:
            matchLabels:
              app.kubernetes.io/name: weft
              app.kubernetes.io/instance: {{ $.Release.Name | quote }}
        {{- end }}
        {{- with $.Values.networkPolicy.clients }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    # The operator scrapes the load itself.
    - ports:
        - {port: http, protocol: TCP}
      from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: {{ $.Release.Namespace | quote }}
          podSelector:
            matchLabels:
              {{- include "weft.selector" $ | nindent 14 }}
        {{- with $.Values.networkPolicy.scrapers }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
{{- end }}
{{- end }}
{{- end }}
