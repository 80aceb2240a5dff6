# Replicas that serve remote agents over TLS. It needs the secrets replica-invitation,
# replica-tokens and replica-tls, which docs/fleet.md makes.
apiVersion: v1
kind: Service
metadata: {name: replica}
spec:
  selector: {app: replica}
  # So that an agent reads its own writes, and a repeated write is stored once.
  sessionAffinity: ClientIP
  ports:
    - {name: https, port: 8420}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: replica}
spec:
  replicas: 3
  serviceName: replica
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: replica}
  template:
    metadata:
      labels: {app: replica}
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
            - name: REPLICA_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - {name: REPLICA_JOIN_FILE, value: /secrets/invitation/token}
            - {name: REPLICA_TOKENS_FILE, value: /secrets/tokens/tokens.jsonl}
            - {name: REPLICA_LISTEN, value: "0.0.0.0:8420"}
            - {name: REPLICA_TLS_CERT, value: /secrets/tls/tls.crt}
            - {name: REPLICA_TLS_KEY, value: /secrets/tls/tls.key}
          ports:
            - {name: https, containerPort: 8420}
          livenessProbe:
            httpGet: {path: /v1/health, port: https, scheme: HTTPS}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /v1/ready, port: https, scheme: HTTPS}
            timeoutSeconds: 5
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          resources:
            requests: {cpu: 100m, memory: 192Mi}
            limits: {memory: 768Mi}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: invitation, mountPath: /secrets/invitation, readOnly: true}
            - {name: tokens, mountPath: /secrets/tokens, readOnly: true}
            - {name: tls, mountPath: /secrets/tls, readOnly: true}
      volumes:
        - name: invitation
          secret: {secretName: replica-invitation}
        - name: tokens
          secret: {secretName: replica-tokens}
        - name: tls
          secret: {secretName: replica-tls}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
