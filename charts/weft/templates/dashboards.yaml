{{- /* Each file in dashboards/ lists panels. This lays them out, and limits their queries to one file system. */ -}}
{{- if .Values.monitoring.dashboards.enabled }}
{{- $source := dict "type" "prometheus" "uid" "${datasource}" }}
{{- $variables := list (dict "name" "datasource" "label" "Data source" "type" "datasource" "query" "prometheus") }}
{{- $namespaces := "label_values(weft_raft_leader, namespace)" }}
{{- $fileSystems := "label_values(weft_raft_leader{namespace=\"$namespace\"}, file_system)" }}
{{- range list (list "namespace" "Namespace" $namespaces) (list "file_system" "File system" $fileSystems) }}
{{- $variables = append $variables (dict "name" (index . 0) "label" (index . 1) "query" (index . 2) "type" "query" "datasource" $source "refresh" 2) }}
{{- end }}
{{- range $path, $_ := .Files.Glob "dashboards/*.yaml" }}
{{- $name := base $path | trimSuffix ".yaml" }}
{{- $given := $.Files.Get $path | fromYaml }}
{{- $panels := list }}
{{- range $nth, $panel := $given.panels }}
{{- $query := replace "$own" "namespace=\"$namespace\",file_system=\"$file_system\"" $panel.query }}
{{- $target := dict "refId" "A" "expr" $query "legendFormat" ($panel.legend | default $panel.title) "datasource" $source }}
{{- $place := dict "x" (mul (mod $nth 3) 8) "y" (mul (div $nth 3) 8) "w" 8 "h" 8 }}
{{- $fields := dict "defaults" (merge (dict "unit" ($panel.unit | default "short")) ($panel.field | default dict)) "overrides" list }}
{{- $panels = append $panels (dict "id" (add1 $nth) "type" ($panel.type | default "timeseries") "title" $panel.title "gridPos" $place "datasource" $source "targets" (list $target) "fieldConfig" $fields) }}
{{- end }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ printf "%s-dashboard-%s" $.Release.Name $name }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- merge (dict) $.Values.monitoring.dashboards.labels (include "weft.labels" $ | fromYaml) | toYaml | nindent 4 }}
data:
  weft-{{ $name }}.json: |
    {{- dict "uid" (printf "weft-%s" $name) "title" $given.title "tags" (list "weft") "schemaVersion" 39 "refresh" "30s" "time" (dict "from" "now-3h" "to" "now") "templating" (dict "list" $variables) "panels" $panels | toPrettyJson | nindent 4 }}
{{- end }}
{{- end }}
