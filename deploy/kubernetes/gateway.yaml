apiVersion: apps/v1
kind: Deployment
metadata:
  name: nsebus-gateway
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/component: gateway}
  template:
    metadata:
      labels: {app.kubernetes.io/component: gateway}
    spec:
      containers:
        - name: nsebus
          image: nsebus
          args: [gateway, --host, 0.0.0.0, --port, "8080"]
          env:
            - {name: NSEBUS_GATEWAY__REVOKED_FILE, value: /etc/nsebus-revoked/names}
          volumeMounts:
            - {name: revoked, mountPath: /etc/nsebus-revoked, readOnly: true}
          ports:
            - {name: http, containerPort: 8080}
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 3Gi}
          startupProbe:
            httpGet: {path: /health, port: monitor}
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 120 # it reads its topics through first
          livenessProbe:
            httpGet: {path: /health, port: monitor}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
      volumes:
        - {name: home, emptyDir: {}}
        - {name: revoked, configMap: {name: nsebus-revoked, optional: true}}
---
apiVersion: v1
kind: Service
metadata:
  name: nsebus-gateway
spec:
  selector: {app.kubernetes.io/component: gateway}
  ports:
    - {name: http, port: 8080, targetPort: http}
