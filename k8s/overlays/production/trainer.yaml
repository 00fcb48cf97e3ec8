apiVersion: apps/v1
kind: Deployment
metadata:
  name: freshrank-trainer
spec:
  template:
    spec:
      containers:
        - name: trainer
          resources:
            requests: {cpu: "4", memory: 8Gi}
            limits: {cpu: "8", memory: 8Gi}
