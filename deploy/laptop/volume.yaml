apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: kexp-data
spec:
  accessModes: [ReadWriteOnce] # which any number of pods on one node may mount
  resources:
    requests: {storage: 1Gi}
