apiVersion: apps/v1
kind: Deployment
metadata:
  name: kexp-scheduler
spec:
  replicas: 1
  strategy:
    type: Recreate # Two schedulers behind one Service would split the workers.
  selector:
    matchLabels:
      app.kubernetes.io/name: kexp
      app.kubernetes.io/component: scheduler
  template:
    metadata:
      labels:
        app.kubernetes.io/name: kexp
        app.kubernetes.io/component: scheduler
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
---
apiVersion: v1
kind: Service
metadata:
  name: kexp-scheduler
spec:
  type: ClusterIP
  selector:
    app.kubernetes.io/name: kexp
    app.kubernetes.io/component: scheduler
  ports:
    - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
