# A shared volume from the quickstart's StorageClass.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: files
spec:
  storageClassName: weft
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 1Gi
