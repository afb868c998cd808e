# Whoever reaches a Dask scheduler or worker can run code on it, so only these pods may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: kexp
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: kexp
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: kexp
