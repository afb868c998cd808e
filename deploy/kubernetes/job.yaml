apiVersion: batch/v1
kind: Job
metadata:
  name: kexp-fit
spec:
  backoffLimit: 4
  # A pre-empted pod is replaced, and resumes, without using up an attempt.
  podFailurePolicy:
    rules:
      - action: Ignore
        onPodConditions:
          - {type: DisruptionTarget, status: "True"}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: kexp
        app.kubernetes.io/component: fit
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      volumes:
        - name: tmp
          emptyDir: {}
      containers:
        - name: fit
          image: kexp-dask:0.3.0
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: tmp
              mountPath: /tmp
          args:
            - kexp
            - fit
            - s3://my-bucket/scene.zarr
            - --clusters=8
            - --output=s3://my-bucket/classes.zarr
            - --model=s3://my-bucket/model.json
            - --checkpoint=s3://my-bucket/checkpoint.json
            # A restart may find the outputs of an attempt that had all but finished.
            - --overwrite
            - --wait=600
            - --verbose
          env:
            - {name: DASK_SCHEDULER_ADDRESS, value: "tcp://kexp-scheduler:8786"}
          envFrom:
            - secretRef:
                name: kexp-storage
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
