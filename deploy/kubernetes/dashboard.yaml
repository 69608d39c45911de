apiVersion: apps/v1
kind: Deployment
metadata:
  name: hawkes-dashboard
spec:
  replicas: 1
  strategy: {type: Recreate}  # The history serves one dashboard at a time.
  selector:
    matchLabels: {app: hawkes-dashboard}
  template:
    metadata:
      labels: {app: hawkes-dashboard}
    spec:
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      enableServiceLinks: false  # A Service named hawkes-… would set HAWKES_… variables.
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: dashboard
          image: hawkes-stream:0.1.0
          args: [hawkes, serve, --host, 0.0.0.0, --port, "8000", --data, /var/lib/hawkes]
          envFrom:
            - configMapRef: {name: hawkes}
            - secretRef: {name: hawkes}
          ports:
            - {name: http, containerPort: 8000}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          readinessProbe:
            # Not /readyz: while Kafka is away, the page that says so should stay in reach.
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          # 15 minutes: a restart ends no outage, and begins a long recovery again.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 30
            timeoutSeconds: 10
            failureThreshold: 30
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 2Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: history, mountPath: /var/lib/hawkes}
      volumes:
        - name: tmp
          emptyDir: {}
        - name: history
          persistentVolumeClaim: {claimName: hawkes-history}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: hawkes-history
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 20Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: hawkes-dashboard
spec:
  selector: {app: hawkes-dashboard}
  ports:
    - {name: http, port: 80, targetPort: http}
