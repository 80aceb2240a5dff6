# What every replica shares, and the one that founds the cluster and lets the others in.
apiVersion: v1
kind: ConfigMap
metadata: {name: replica}
data:
  # Name your broker here. Any setting of config.toml can go beside it, as a variable.
  REPLICA_BROKER_URL: mqtt://mosquitto:1883
  REPLICA_ROTATE_AFTER: 30d
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: replica-admin}
spec:
  replicas: 1
  serviceName: replica-admin
  selector:
    matchLabels: {app: replica-admin}
  template:
    metadata:
      labels: {app: replica-admin}
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: replica
          image: statefuse-replica
          envFrom:
            - configMapRef: {name: replica}
          env:
            - {name: REPLICA_NAME, value: admin}
            # Take this out once the cluster exists. With it, an empty volume founds another one.
            - {name: REPLICA_INIT, value: "true"}
          readinessProbe:
            exec:
              command: [replica, ready]
            timeoutSeconds: 10
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          resources:
            requests: {cpu: 100m, memory: 192Mi}
            limits: {memory: 768Mi}
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
