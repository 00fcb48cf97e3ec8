# Freshrank's pods may neither take nor make any connection but those allowed below.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: freshrank-deny
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: freshrank
  policyTypes: [Ingress, Egress]
---
# Callers are the pods of this namespace, and of any that is labelled freshrank-client=true.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: freshrank-api
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/component: serving
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {}
        - namespaceSelector:
            matchLabels:
              freshrank-client: "true"
      ports:
        - {port: 8000, protocol: TCP}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: freshrank-to-redis
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: freshrank
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: In, values: [serving, trainer]}
  policyTypes: [Egress]
  egress:
    - to:
        - podSelector:
            matchLabels:
              app.kubernetes.io/component: redis
      ports:
        - {port: 6379, protocol: TCP}
    # Clusters differ in where DNS runs.
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: freshrank-redis
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/component: redis
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: freshrank
            matchExpressions:
              - {key: app.kubernetes.io/component, operator: In, values: [serving, trainer]}
      ports:
        - {port: 6379, protocol: TCP}
