{{- /* Helm never upgrades what is under crds/, so these are templates. An annotation keeps them on uninstall. */ -}}
{{- if .Values.crds.install }}
{{- range $path, $_ := .Files.Glob "files/*.yaml" }}
---
{{ $.Files.Get $path }}
{{- end }}
{{- end }}
