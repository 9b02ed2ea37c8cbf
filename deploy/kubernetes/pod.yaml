# What every pod has in common. The kind and the name here select nothing: kustomization.yaml does that.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: every
spec:
  template:
    metadata:
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 15
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: nsebus
          env:
            - {name: NSEBUS_CONFIG, value: /etc/nsebus/nsebus.toml}
            - {name: AWS_SHARED_CREDENTIALS_FILE, value: /run/secrets/nsebus/aws-credentials}
            - {name: NSEBUS_MONITOR__HOST, value: 0.0.0.0}
            - {name: NSEBUS_MONITOR__PORT, value: "9464"}
          ports:
            - {name: monitor, containerPort: 9464}
          readinessProbe:
            httpGet: {path: /health, port: monitor}
            periodSeconds: 5
            timeoutSeconds: 3
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: home, mountPath: /var/lib/nsebus}
            - {name: settings, mountPath: /etc/nsebus, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/nsebus, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: settings, configMap: {name: nsebus}}
        - {name: secrets, secret: {secretName: nsebus, defaultMode: 0440}}
        - {name: tmp, emptyDir: {}}
