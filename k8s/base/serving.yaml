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
      initContainers:
        # A sidecar starts before the API and stops after it, so lists stay fresh while it drains.
        - name: updater
          restartPolicy: Always
          image: freshrank
          args: [serve, --role, updater]
          envFrom:
            - configMapRef: {name: freshrank}
          env:
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {name: freshrank, key: redis-password}
            - name: FRESHRANK_REDIS_URL
              value: redis://:$(REDIS_PASSWORD)@freshrank-redis:6379/0
          # Half an hour to load. Neither probe fails in a Redis outage, when reads must go on.
          startupProbe:
            exec:
              command: [freshrank-probe, updater]
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 900
          livenessProbe:
            exec:
              command: [freshrank-probe, updater]
            periodSeconds: 20
            timeoutSeconds: 5
            failureThreshold: 3
          # The tables count as this container's memory.
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {memory: 2Gi}
          volumeMounts:
            - {name: tables, mountPath: /data}
            - {name: updater-scratch, mountPath: /tmp}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      containers:
        - name: api
          image: freshrank
          args: [serve, --role, api]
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
          ports:
            - {name: http, containerPort: 8000}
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
          # No CPU limit, because throttling shows as slow responses.
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 2Gi}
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
          emptyDir: {medium: Memory, sizeLimit: 1Gi}
        - name: updater-scratch
          emptyDir: {sizeLimit: 1Gi}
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
