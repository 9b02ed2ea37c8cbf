apiVersion: apps/v1
kind: Deployment
metadata:
  name: nsebus-archive
spec:
  replicas: 1
  strategy: {type: Recreate} # S3 has no lock, so two must never run at once
  selector:
    matchLabels: {app.kubernetes.io/component: archive}
  template:
    metadata:
      labels: {app.kubernetes.io/component: archive}
    spec:
      containers:
        - name: nsebus
          image: nsebus
          args: [archive, --daily]
          resources:
            requests: {cpu: 250m, memory: 512Mi, ephemeral-storage: 20Gi} # it sorts in /tmp
            limits: {memory: 2Gi}
          livenessProbe:
            httpGet: {path: /health, port: monitor}
            periodSeconds: 30
            timeoutSeconds: 5
            failureThreshold: 40 # one large upload reports no progress
      volumes:
        - {name: home, emptyDir: {}}
