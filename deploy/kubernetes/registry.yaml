apiVersion: apps/v1
kind: Deployment
metadata:
  name: nsebus-registry
spec:
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/component: registry}
  template:
    metadata:
      labels: {app.kubernetes.io/component: registry}
    spec:
      containers:
        - name: nsebus
          image: nsebus
          args: [registry, --host, 0.0.0.0, --port, "8081"]
          ports:
            - {name: schemas, containerPort: 8081}
          resources:
            requests: {cpu: 10m, memory: 96Mi}
            limits: {memory: 256Mi}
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
---
apiVersion: v1
kind: Service
metadata:
  name: nsebus-registry
spec:
  selector: {app.kubernetes.io/component: registry}
  ports:
    - {name: schemas, port: 8081, targetPort: schemas}
