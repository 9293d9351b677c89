# Needs the ConfigMap and the Secret that docs/deploying.md makes, a PostgreSQL server, and your own Ingress.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: entitled
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app: entitled }
  template:
    metadata:
      # On AKS, this label and the service account give the pod a federated token. Elsewhere they do nothing.
      labels: { app: entitled, azure.workload.identity/use: "true" }
    spec:
      serviceAccountName: entitled
      # server.drain_delay, then up to 30 s for requests in flight.
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: entitled }
      containers:
        - name: entitled
          image: registry.example/entitled:0.1.0
          ports: [{ name: http, containerPort: 8080 }]
          env:
            - { name: ENTITLED_CONFIG, value: /etc/entitled/entitled.toml }
            - { name: ENTITLED_SERVER__WORKERS, value: "2" }
            - { name: ENTITLED_SERVER__DRAIN_DELAY, value: 10s }
            # Narrow this to the addresses of your ingress controller.
            - { name: ENTITLED_SERVER__TRUSTED_PROXIES, value: 10.0.0.0/8 }
            # Remove this line to use the federated token.
            - { name: ENTITLED_MICROSOFT__CLIENT_SECRET_FILE, value: /run/secrets/entitled/client-secret }
            - { name: ENTITLED_DATABASE__URL_FILE, value: /run/secrets/entitled/database-url }
            - { name: ENTITLED_DATABASE__ENCRYPTION_KEYS_FILE, value: /run/secrets/entitled/encryption-keys }
            - { name: ENTITLED_AUTH__SERVICES__BACKEND__TOKEN_FILE, value: /run/secrets/entitled/backend-token }
            - { name: ENTITLED_AUTH__SERVICES__SUPPORT__TOKEN_FILE, value: /run/secrets/entitled/support-token }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 15
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            failureThreshold: 2
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests: { cpu: 250m, memory: 384Mi }
            limits: { memory: 768Mi }
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: settings, mountPath: /etc/entitled, readOnly: true }
            - { name: secrets, mountPath: /run/secrets/entitled, readOnly: true }
      volumes:
        - name: settings
          configMap: { name: entitled }
        - name: secrets
          secret: { secretName: entitled, defaultMode: 288 } # 0440
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: entitled
  annotations:
    azure.workload.identity/client-id: 00000000-0000-0000-0000-000000000000 # your microsoft.client_id
---
apiVersion: v1
kind: Service
metadata:
  name: entitled
spec:
  selector: { app: entitled }
  ports: [{ name: http, port: 80, targetPort: http }]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: entitled
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: entitled }
