# A StatefulSet, so that each node's decision log outlives its pod.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: stepgate
spec:
  replicas: 3
  serviceName: stepgate-admin
  minReadySeconds: 5
  selector:
    matchLabels: { app.kubernetes.io/name: stepgate }
  template:
    metadata:
      labels: { app.kubernetes.io/name: stepgate }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9901"
    spec:
      automountServiceAccountToken: false
      # Service links would add STEPGATE_* variables of their own.
      enableServiceLinks: false
      # More than the drain's delay and its timeout together.
      terminationGracePeriodSeconds: 50
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: stepgate }
      containers:
        - name: stepgate
          image: stepgate
          args: [run]
          env:
            - { name: STEPGATE_WORKERS, value: "2" }
            - { name: STEPGATE_DRAIN_DELAY, value: 10s }
            - { name: STEPGATE_DRAIN_TIMEOUT, value: 30s }
            - { name: STEPGATE_MAX_DECISION_BYTES, value: 8GiB }
            # Replace it with the addresses of your ingress controller's pods.
            - { name: STEPGATE_TRUSTED_PROXY, value: 192.0.2.0/24 }
            - name: STEPGATE_POSTGRES
              valueFrom: { secretKeyRef: { name: stepgate, key: postgres } }
            - name: STEPGATE_REDIS
              valueFrom: { secretKeyRef: { name: stepgate, key: redis } }
            - name: STEPGATE_MASTER_KEY
              valueFrom: { secretKeyRef: { name: stepgate, key: master-key } }
            - name: STEPGATE_ADMIN_TOKEN
              valueFrom: { secretKeyRef: { name: stepgate, key: admin-token } }
          ports:
            - { name: http, containerPort: 8080 }
            - { name: admin, containerPort: 9901 }
          startupProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
            failureThreshold: 2
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests: { cpu: 500m, memory: 512Mi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: policies, mountPath: /etc/stepgate/policies, readOnly: true }
            - { name: state, mountPath: /var/lib/stepgate }
      volumes:
        - name: policies
          configMap: { name: stepgate-policies }
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 10Gi }
