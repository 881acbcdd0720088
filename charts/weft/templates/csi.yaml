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
  # A volume's root is open to every user, so the kubelet need not walk its files.
  fsGroupPolicy: None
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
  # A node's mounts die if both of its pods are away at once, so only the plugin is replaced by an upgrade.
  updateStrategy:
    type: {{ ternary "RollingUpdate" "OnDelete" $isPlugin }}
  template:
    metadata:
      labels:
        {{- toYaml $selector | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      {{- with $csi.priorityClassName }}
      priorityClassName: {{ . | quote }}
      {{- end }}
      nodeSelector:
        {{- merge (dict) $csi.nodeSelector (dict "kubernetes.io/os" "linux") | toYaml | nindent 8 }}
      tolerations:
        {{- toYaml $csi.tolerations | nindent 8 }}
      securityContext:
        runAsUser: 0
        runAsGroup: 0
      containers:
        - name: {{ $component }}
          image: {{ include "weft.image" $ | quote }}
          imagePullPolicy: {{ $.Values.image.pullPolicy }}
          command:
            - weft
            - {{ $component }}
            - --http-listen=0.0.0.0:8080
            - --mounter-socket={{ $shared }}/mounter.sock
            {{- if $isPlugin }}
            - --socket={{ $csi.kubeletDir }}/plugins_registry/csi.weftfs.io.sock
            - --node=$(NODE_NAME)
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
          # No liveness probe: on a busy node it could restart both pods at once.
          readinessProbe:
            httpGet:
              path: /readyz
              port: http
            periodSeconds: 5
            timeoutSeconds: 5
          terminationMessagePolicy: FallbackToLogsOnError
          {{- if $isPlugin }}
          resources:
            requests:
              cpu: 10m
              memory: 32Mi
          securityContext:
            privileged: true
            readOnlyRootFilesystem: true
          volumeMounts:
            - name: kubelet
              mountPath: {{ $csi.kubeletDir | quote }}
              mountPropagation: Bidirectional
            - name: tmp
              mountPath: /tmp
      volumes:
        - name: kubelet
          hostPath:
            path: {{ $csi.kubeletDir | quote }}
            type: Directory
        - name: tmp
          emptyDir: {}
          {{- else }}
          resources:
            {{- toYaml $csi.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile:
              type: RuntimeDefault
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: socket
              mountPath: {{ $shared | quote }}
            - name: tmp
              mountPath: /tmp
      volumes:
        # Writes that wait for stalled servers are set aside here.
        - name: tmp
          emptyDir: {}
        - name: socket
          hostPath:
            path: {{ $shared | quote }}
            type: DirectoryOrCreate
          {{- end }}
{{- end }}
{{- end }}
