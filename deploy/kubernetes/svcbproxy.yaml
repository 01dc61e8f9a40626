# Two replicas behind a Service. Pods labelled egress-proxy=client use http://egress-proxy:3128.
# Set the image to one built from the Dockerfile, and clients to the cluster's pod network.
apiVersion: v1
kind: ConfigMap
metadata:
  name: egress-proxy
data:
  config.yaml: |
    listen: 0.0.0.0:3128
    admin: 0.0.0.0:3129
    clients: 10.0.0.0/8
    drain-delay: 10s
    drain-timeout: 30s
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: egress-proxy
spec:
  replicas: 2
  selector:
    matchLabels: {app: egress-proxy}
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  template:
    metadata:
      labels: {app: egress-proxy}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "3129"}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 45
      dnsConfig:
        options: [{name: ndots, value: "1"}] # or each outside name is first tried under every cluster domain
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: svcbproxy
          image: svcbproxy:local
          args: [--watch, --config, /etc/svcbproxy/config.yaml]
          ports:
            - {name: proxy, containerPort: 3128}
            - {name: admin, containerPort: 3129}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 1Gi}
          env:
            - {name: GOMEMLIMIT, value: 800MiB}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/svcbproxy, readOnly: true}
      volumes:
        - name: config
          configMap: {name: egress-proxy}
---
apiVersion: v1
kind: Service
metadata:
  name: egress-proxy
spec:
  selector: {app: egress-proxy}
  ports:
    - {name: proxy, port: 3128, targetPort: proxy}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: egress-proxy
spec:
  minAvailable: 1
  selector:
    matchLabels: {app: egress-proxy}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: egress-proxy
spec:
  podSelector:
    matchLabels: {app: egress-proxy}
  ingress:
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {egress-proxy: client}
      ports: [{port: proxy}]
    - ports: [{port: admin}]
