# A receiver of the source that the label nsebus/source names. Each replica has a spool and a login of its own.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: nsebus-receiver
spec:
  replicas: 1
  serviceName: nsebus-receiver
  selector:
    matchLabels: {app.kubernetes.io/component: receiver}
  # A restart loses feed, so an upgrade or a changed setting waits until you delete the pod.
  updateStrategy: {type: OnDelete}
  template:
    metadata:
      labels: {app.kubernetes.io/component: receiver}
    spec:
      containers:
        - name: nsebus
          image: nsebus
          args: [receive, $(SOURCE)]
          env:
            - name: SOURCE
              valueFrom:
                fieldRef: {fieldPath: "metadata.labels['nsebus/source']"}
          resources:
            requests: {cpu: 250m, memory: 192Mi}
            limits: {memory: 768Mi}
          # Only that the process answers. /health also fails on a full disk, where a restart would lose
          # what waits in memory.
          livenessProbe:
            httpGet: {path: /metrics, port: monitor}
            initialDelaySeconds: 30
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
  volumeClaimTemplates:
    - metadata:
        name: home
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: nsebus-receiver
spec:
  clusterIP: None
  selector: {app.kubernetes.io/component: receiver}
---
# A node is not drained until you stop its receiver yourself, or a second replica is ready.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: nsebus-receiver
spec:
  minAvailable: 1
  selector:
    matchLabels: {app.kubernetes.io/component: receiver}
