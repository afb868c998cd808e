# For the dask-kubernetes operator, which starts the cluster, sets DASK_SCHEDULER_ADDRESS and
# DASK_WORKER_NAME, and removes the cluster when the fit ends.
#
# Whoever reaches a Dask scheduler or worker can run code on it, so only the job's own pods and
# the operator may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: kexp-fit
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: kexp-fit
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: kexp-fit
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
          podSelector:
            matchLabels:
              app.kubernetes.io/name: dask-kubernetes-operator
---
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: kexp-fit
spec:
  job:
    spec:
      restartPolicy: OnFailure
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
          envFrom:
            - secretRef:
                name: kexp-storage
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
  cluster:
    spec:
      scheduler:
        spec:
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
            - name: scheduler
              image: kexp-dask:0.3.0
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities:
                  drop: [ALL]
              volumeMounts:
                - name: tmp
                  mountPath: /tmp
              args: [dask, scheduler, --host=0.0.0.0, --port=8786, "--dashboard-address=0.0.0.0:8787"]
              ports:
                - {name: tcp-comm, containerPort: 8786}
                - {name: http-dashboard, containerPort: 8787}
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
              readinessProbe:
                httpGet: {path: /health, port: http-dashboard}
                periodSeconds: 5
              # Patient, because a large graph or a first compilation can hold up the answer.
              livenessProbe:
                httpGet: {path: /health, port: http-dashboard}
                initialDelaySeconds: 30
                periodSeconds: 30
                timeoutSeconds: 20
                failureThreshold: 5
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: kexp-fit
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard}
      worker:
        replicas: 4
        spec:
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
            - name: worker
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
                - dask
                - worker
                - --name=$(DASK_WORKER_NAME)
                - --host=$(POD_IP)
                - --dashboard-address=0.0.0.0:8788
                - --no-dashboard
                - --no-nanny
                - --nthreads=4
                - --memory-limit=8Gi
              env:
                - name: POD_IP
                  valueFrom:
                    fieldRef:
                      fieldPath: status.podIP
              envFrom:
                - secretRef:
                    name: kexp-storage
              ports:
                - {name: http-dashboard, containerPort: 8788}
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {memory: 8Gi}
              readinessProbe:
                httpGet: {path: /health, port: http-dashboard}
                periodSeconds: 5
              # Patient, because a large graph or a first compilation can hold up the answer.
              livenessProbe:
                httpGet: {path: /health, port: http-dashboard}
                initialDelaySeconds: 30
                periodSeconds: 30
                timeoutSeconds: 20
                failureThreshold: 5
