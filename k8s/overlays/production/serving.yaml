apiVersion: apps/v1
kind: Deployment
metadata:
  name: freshrank
spec:
  template:
    spec:
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: freshrank
              app.kubernetes.io/component: serving
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: freshrank
              app.kubernetes.io/component: serving
      containers:
        # A core for each API process, and one for the updater.
        - name: api
          resources:
            requests: {cpu: "3", memory: 12Gi}
            limits: {memory: 12Gi}
      volumes:
        - name: tables
          emptyDir: {medium: Memory, sizeLimit: 10Gi}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: freshrank
spec:
  minReplicas: 3
  maxReplicas: 20
