apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: freshrank
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: freshrank}
  minReplicas: 2
  maxReplicas: 4
  # Only the API's load counts. Every updater applies every event, so more pods do not ease it.
  metrics:
    - type: ContainerResource
      containerResource:
        name: cpu
        container: api
        target: {type: Utilization, averageUtilization: 60}
  # Each new pod reads a whole snapshot from Redis, so they come two at a time.
  behavior:
    scaleUp:
      policies:
        - {type: Pods, value: 2, periodSeconds: 60}
    scaleDown:
      stabilizationWindowSeconds: 600
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: freshrank
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/component: serving
