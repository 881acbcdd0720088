{{- if include "weft.servesClaims" . }}
{{- $csi := .Values.csi }}
{{- $shared := printf "%s/plugins/csi.weftfs.io" $csi.kubeletDir }}
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.weftfs.io
  labels:
    {{- include "weft.labels" . | nindent 4 }}
spec:
  attachRequired: false
  # The kubelet passes fsGroup to the plugin whatever this says, and must never walk a volume's files.
  fsGroupPolicy: None
  # So that an Event can name the pod whose mount has died.
  podInfoOnMount: true
{{- range $component := list "csi-node" "mounter" }}
{{- $isPlugin := eq $component "csi-node" }}
{{- $selector := dict "app.kubernetes.io/name" "weft" "app.kubernetes.io/instance" $.Release.Name "app.kubernetes.io/component" $component }}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ printf "%s-%s" $.Release.Name $component }}
  namespace: {{ include "weft.csiNamespace" $ | quote }}
  labels:
    {{- merge (dict) $selector (include "weft.labels" $ | fromYaml) | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- toYaml $selector | nindent 6 }}
  # An old pod goes only after its successor has the node's mounts. With a surge, a pod that is deleted also gets its
  # successor while it is still there to hand them over.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      maxSurge: 25%
      maxUnavailable: 0
  minReadySeconds: 3
  template:
    metadata:
      labels:
        {{- merge (dict) $selector $csi.podLabels | toYaml | nindent 8 }}
      annotations:
        {{- $stays := dict "cluster-autoscaler.kubernetes.io/enable-ds-eviction" "false" }}
        {{- merge (dict) $csi.podAnnotations $stays | toYaml | nindent 8 }}
    spec:
      serviceAccountName: {{ printf "%s-%s" $.Release.Name $component }}
      automountServiceAccountToken: {{ $isPlugin }}
      enableServiceLinks: false
      # A pod uses this only while no other could keep the node's mounts alive.
      terminationGracePeriodSeconds: 300
      {{- with $.Values.imagePullSecrets }}
      imagePullSecrets:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with $csi.priorityClassName }}
      priorityClassName: {{ . | quote }}
      {{- end }}
      nodeSelector:
        {{- merge (dict) $csi.nodeSelector (dict "kubernetes.io/os" "linux") | toYaml | nindent 8 }}
      {{- with $csi.affinity }}
      affinity:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      tolerations:
        {{- toYaml $csi.tolerations | nindent 8 }}
      securityContext:
        {{- $own := dict "runAsUser" 0 "runAsGroup" 0 }}
        {{- if $.Capabilities.APIVersions.Has "security.openshift.io/v1" }}
        {{- /* SELinux keeps a container of the usual type from the node's directory and the plugin's descriptors. */}}
        {{- $_ := set $own "seLinuxOptions" (dict "type" "spc_t") }}
        {{- end }}
        {{- mergeOverwrite $own (deepCopy ($csi.podSecurityContext | default dict)) | toYaml | nindent 8 }}
      containers:
        - name: {{ $component }}
          image: {{ include "weft.image" $ | quote }}
          imagePullPolicy: {{ $.Values.image.pullPolicy }}
          command:
            - weft
            - {{ $component }}
            - --http-listen=[::]:8080
            - --mounter-socket={{ $shared }}/mounter.sock
            {{- if $isPlugin }}
            - --socket={{ $csi.kubeletDir }}/plugins_registry/csi.weftfs.io.sock
            - --node=$(NODE_NAME)
            - --raise-events
            {{- end }}
          env:
            - name: NODE_NAME
              valueFrom:
                fieldRef:
                  fieldPath: spec.nodeName
            - name: WEFT_LOG_FORMAT
              value: json
          ports:
            - name: http
              containerPort: 8080
              protocol: TCP
          # No other probe. On a busy node, a failed one would restart both pods, or have an update delete both.
          startupProbe:
            httpGet:
              path: /readyz
              port: http
            periodSeconds: 1
            timeoutSeconds: 5
            failureThreshold: 86400
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            {{- $own := dict "privileged" true "readOnlyRootFilesystem" true }}
            {{- if not $isPlugin }}
            {{- $own = dict "allowPrivilegeEscalation" false "readOnlyRootFilesystem" true "seccompProfile" (dict "type" "RuntimeDefault") "capabilities" (dict "drop" (list "ALL")) }}
            {{- end }}
            {{- mergeOverwrite $own (deepCopy ($csi.securityContext | default dict)) | toYaml | nindent 12 }}
          {{- if $isPlugin }}
          resources:
            requests:
              cpu: 10m
              memory: 32Mi
          volumeMounts:
            - name: kubelet
              mountPath: {{ $csi.kubeletDir | quote }}
              mountPropagation: Bidirectional
            - name: tmp
              mountPath: /tmp
          {{- else }}
          resources:
            {{- toYaml $csi.resources | nindent 12 }}
          volumeMounts:
            - name: socket
              mountPath: {{ $shared | quote }}
            # Writes that wait for stalled servers are set aside here.
            - name: tmp
              mountPath: /tmp
          {{- end }}
      volumes:
        {{- if $isPlugin }}
        - name: kubelet
          hostPath:
            path: {{ $csi.kubeletDir | quote }}
            type: Directory
        {{- else }}
        - name: socket
          hostPath:
            path: {{ $shared | quote }}
            type: DirectoryOrCreate
        {{- end }}
        - name: tmp
          emptyDir: {}
{{- end }}
{{- end }}
