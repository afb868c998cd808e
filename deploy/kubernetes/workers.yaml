apiVersion: apps/v1
kind: Deployment
metadata:
  name: kexp-worker
spec:
  replicas: 4
  selector:
    matchLabels:
      app.kubernetes.io/name: kexp
      app.kubernetes.io/component: worker
  template:
    metadata:
      labels:
        app.kubernetes.io/name: kexp
        app.kubernetes.io/component: worker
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
            - tcp://kexp-scheduler:8786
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
