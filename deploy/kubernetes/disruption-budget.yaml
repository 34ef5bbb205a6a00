apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: stepgate
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: stepgate }
