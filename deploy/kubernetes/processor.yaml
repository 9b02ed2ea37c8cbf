apiVersion: apps/v1
kind: Deployment
metadata:
  name: nsebus-processor
spec:
  replicas: 1 # those beyond `partitions` are spares
  strategy: {type: Recreate} # processors of two releases cannot always share a group
  selector:
    matchLabels: {app.kubernetes.io/component: processor}
  template:
    metadata:
      labels: {app.kubernetes.io/component: processor}
    spec:
      containers:
        - name: nsebus
          image: nsebus
          args: [process]
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 2Gi}
          startupProbe:
            httpGet: {path: /health, port: monitor}
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /health, port: monitor}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
      volumes:
        - {name: home, emptyDir: {}}
