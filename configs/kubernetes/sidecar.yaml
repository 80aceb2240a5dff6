# An agent with a replica of its own beside it, which comes and goes with the pod. It needs
# Kubernetes 1.29 or newer, and the secret replica-ephemeral, which docs/fleet.md makes.
apiVersion: apps/v1
kind: Deployment
metadata: {name: agent}
spec:
  replicas: 2
  selector:
    matchLabels: {app: agent}
  template:
    metadata:
      labels: {app: agent}
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: replica
          image: statefuse-replica
          restartPolicy: Always
          envFrom:
            - configMapRef: {name: replica}
          env:
            - name: REPLICA_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - {name: REPLICA_JOIN_FILE, value: /secrets/invitation/token}
            - {name: REPLICA_SOCKET, value: /run/replica/replica.sock}
            - {name: REPLICA_SOCKET_GROUP, value: "10001"}
          # The agent starts only once its memory has caught up.
          startupProbe:
            exec:
              command: [replica, ready]
            periodSeconds: 2
            timeoutSeconds: 10
            failureThreshold: 300
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          resources:
            requests: {cpu: 100m, memory: 192Mi}
            limits: {memory: 768Mi}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: socket, mountPath: /run/replica}
            - {name: invitation, mountPath: /secrets/invitation, readOnly: true}
      containers:
        # Put your agent here. Another user than the replica's can't use its admin routes.
        - name: agent
          image: statefuse-replica
          args: [watch]
          env:
            - {name: REPLICA_SOCKET, value: /run/replica/replica.sock}
          securityContext:
            runAsUser: 10002
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: socket, mountPath: /run/replica}
      volumes:
        - {name: data, emptyDir: {}}
        - {name: socket, emptyDir: {}}
        - name: invitation
          secret: {secretName: replica-ephemeral}
