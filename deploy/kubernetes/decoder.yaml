apiVersion: apps/v1
kind: Deployment
metadata:
  name: nsebus-decoder
spec:
  replicas: 2 # those beyond `partitions` are spares
  selector:
    matchLabels: {app.kubernetes.io/component: decoder}
  template:
    metadata:
      labels: {app.kubernetes.io/component: decoder}
    spec:
      containers:
        - name: nsebus
          image: nsebus
          args: [decode]
          resources:
            requests: {cpu: 500m, memory: 384Mi}
            limits: {memory: 1Gi}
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
