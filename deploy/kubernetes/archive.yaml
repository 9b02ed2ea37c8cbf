apiVersion: batch/v1
kind: CronJob
metadata:
  name: nsebus-archive
spec:
  schedule: "0 20 * * *"
  timeZone: Asia/Kolkata
  concurrencyPolicy: Forbid # S3 has no lock
  jobTemplate:
    spec:
      backoffLimit: 3
      activeDeadlineSeconds: 36000
      template:
        metadata:
          labels: {app.kubernetes.io/component: archive}
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            runAsGroup: 10001
            fsGroup: 10001
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: nsebus
              image: nsebus
              args: [archive]
              env:
                - {name: NSEBUS_CONFIG, value: /etc/nsebus/nsebus.toml}
                - {name: AWS_SHARED_CREDENTIALS_FILE, value: /run/secrets/nsebus/aws-credentials}
              resources:
                requests: {cpu: 500m, memory: 512Mi, ephemeral-storage: 20Gi} # it sorts in /tmp
                limits: {memory: 1Gi}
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
            - {name: home, emptyDir: {}}
            - {name: settings, configMap: {name: nsebus}}
            - {name: secrets, secret: {secretName: nsebus, defaultMode: 0440}}
            - {name: tmp, emptyDir: {}}
