{{- /*
A finalizer cannot hold back the pods of a deleted namespace, so the API server has to refuse. It evaluates this policy
against each PersistentVolume by itself, with no webhook, so the guard holds while the operator is down.
Both objects outlast the release, as the file systems do.
*/ -}}
{{- if include "weft.servesClaims" . }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ include "weft.clusterName" . }}
  annotations:
    helm.sh/resource-policy: keep
  labels:
    {{- include "weft.labels" . | nindent 4 }}
spec:
  paramKind: {apiVersion: v1, kind: PersistentVolume}
  matchConstraints:
    resourceRules:
      - apiGroups: [""]
        apiVersions: ["*"]
        resources: [namespaces]
        operations: [DELETE]
      - apiGroups: [apiextensions.k8s.io]
        apiVersions: ["*"]
        resources: [customresourcedefinitions]
        operations: [DELETE]
  matchConditions:
    - name: a-claim-is-bound
      expression: params.spec.?csi.driver.orValue('') == 'csi.weftfs.io' && params.?status.?phase.orValue('') == 'Bound'
  variables:
    # The CRDs, the file system's namespace, and those of the pods that serve its mounts. The rules above cannot name
    # them, since a request to delete a whole collection has no name.
    - name: needed
      expression: >-
        ['filesystems.weftfs.io', 'storagepools.weftfs.io', params.spec.csi.?volumeAttributes[?'namespace'].orValue(''),
        '{{ .Release.Namespace }}', '{{ include "weft.csiNamespace" . }}']
  validations:
    - expression: '!(oldObject.metadata.name in variables.needed)'
      reason: Forbidden
      messageExpression: >-
        'claim ' + params.spec.claimRef['namespace'] + '/' + params.spec.claimRef.name + ' is bound to a Weft volume that needs '
        + oldObject.metadata.name + '; delete the claim first'
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ include "weft.clusterName" . }}
  annotations:
    helm.sh/resource-policy: keep
  labels:
    {{- include "weft.labels" . | nindent 4 }}
spec:
  policyName: {{ include "weft.clusterName" . }}
  validationActions: [Deny]
  paramRef:
    selector: {}
    parameterNotFoundAction: Allow
{{- end }}
