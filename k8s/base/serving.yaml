# A serving pod is one replica: an updater writes tables in memory, and API processes read them.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: freshrank
spec:
  # The autoscaler sets the number of replicas.
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  progressDeadlineSeconds: 2100
  selector:
    matchLabels:
      app.kubernetes.io/component: serving
  template:
    metadata:
      labels:
        app.kubernetes.io/component: serving
    spec:
      # A Service named freshrank would otherwise set FRESHRANK_PORT to a URL.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      # To drain, finish requests and take a last snapshot.
      terminationGracePeriodSeconds: 60
      containers:
        # A pod is ready only while all its containers run, sidecars too. So the updater is a
        # process in this one, and the supervisor restarts it while lists go on being served.
        - name: api
          image: freshrank
          args: [serve, --role, api, --role, updater]
          envFrom:
            - configMapRef: {name: freshrank}
          env:
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {name: freshrank, key: redis-password}
            - name: FRESHRANK_REDIS_URL
              value: redis://:$(REDIS_PASSWORD)@freshrank-redis:6379/0
            - name: FRESHRANK_API_KEY
              valueFrom:
                secretKeyRef: {name: freshrank, key: api-key}
            - name: FRESHRANK_ADMIN_KEY
              valueFrom:
                secretKeyRef: {name: freshrank, key: admin-key}
            - {name: FRESHRANK_HOST, value: 0.0.0.0}
            - {name: FRESHRANK_PORT, value: "8000"}
            # Requests still come for a few seconds after SIGTERM, until every proxy has heard.
            - {name: FRESHRANK_DRAIN_S, value: "10"}
            # The tables go in /data, which is memory.
            - {name: FRESHRANK_SHARED_MEMORY, value: "false"}
            # With no CPU limit, a model switch would take a thread for each of the node's cores.
            - name: FRESHRANK_THREADS
              valueFrom:
                resourceFieldRef: {resource: requests.cpu}
          ports:
            - {name: http, containerPort: 8000}
          # No probe fails in a Redis outage, except that a new pod is not ready until it has loaded.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 3
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # No CPU limit, because throttling shows as slow responses. The tables count as memory.
          resources:
            requests: {cpu: 750m, memory: 1536Mi}
            limits: {memory: 4Gi}
          volumeMounts:
            - {name: tables, mountPath: /data}
            - {name: api-scratch, mountPath: /tmp}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        # Two sets of tables must fit, while a new model takes over.
        - name: tables
          emptyDir: {medium: Memory, sizeLimit: 2Gi}
        # An import is spooled here, and may be 4 GiB.
        - name: api-scratch
          emptyDir: {sizeLimit: 16Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: freshrank
spec:
  selector:
    app.kubernetes.io/component: serving
  ports:
    - {name: http, port: 80, targetPort: http}
