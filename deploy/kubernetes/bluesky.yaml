apiVersion: apps/v1
kind: Deployment
metadata:
  name: hawkes-bluesky
spec:
  replicas: 1
  strategy: {type: Recreate}  # Two would send each event twice.
  selector:
    matchLabels: {app: hawkes-bluesky}
  template:
    metadata:
      labels: {app: hawkes-bluesky}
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
        - name: bluesky
          image: hawkes-stream:0.1.0
          args: [hawkes, ingest, bluesky]  # Or any live sources, all in this one list.
          envFrom:
            - configMapRef: {name: hawkes}
            - secretRef: {name: hawkes}
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: cursor, mountPath: /var/lib/hawkes}  # Holds the cursors, and X's ledger.
      volumes:
        - name: tmp
          emptyDir: {}
        - name: cursor
          persistentVolumeClaim: {claimName: hawkes-bluesky}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: hawkes-bluesky
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 1Gi}
