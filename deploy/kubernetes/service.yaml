# Point your ingress here, in place of the app's own service.
apiVersion: v1
kind: Service
metadata:
  name: stepgate
spec:
  selector: { app.kubernetes.io/name: stepgate }
  ports:
    - { name: http, port: 80, targetPort: http }
---
apiVersion: v1
kind: Service
metadata:
  name: stepgate-admin
spec:
  clusterIP: None
  selector: { app.kubernetes.io/name: stepgate }
  ports:
    - { name: admin, port: 9901, targetPort: admin }
