# Only the gateway reaches the app. Put your app's label and port here.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: app-behind-stepgate
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: app }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: stepgate }
      ports: [{ port: 3000 }]
---
# Only the ingress controller reaches the gateway, so no other pod can pass for a trusted proxy.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: stepgate
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: stepgate }
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: ingress }
      ports: [{ port: http }]
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
      ports: [{ port: admin }]
