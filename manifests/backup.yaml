# A nightly backup of the quickstart. See docs/backups.md.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: backups
spec:
  accessModes: [ReadWriteMany]
  resources: {requests: {storage: 10Gi}}
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: backup
spec:
  schedule: "0 3 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      template:
        spec:
          restartPolicy: Never
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            fsGroup: 65532
            seccompProfile: {type: RuntimeDefault}
            # The same as in restore.yaml, so that neither Job locks the other out of the backups.
            seLinuxOptions: {level: "s0:c74,c740"}
          containers:
            - name: backup
              image: atoll:0.1.0
              args: [backup, "/backups/$(JOB)", "--endpoint=quickstart:7400"]
              env:
                - name: JOB
                  valueFrom: {fieldRef: {fieldPath: "metadata.labels['batch.kubernetes.io/job-name']"}}
                - name: ATOLL_PASSWORD
                  valueFrom: {secretKeyRef: {name: quickstart-credentials, key: password}}
                # For a backup to s3://BUCKET/PATH, add the AWS_ variables of the keys, or:
                # - {name: ATOLL_S3_INSTANCE_ROLE, value: "true"}
                # For an S3 server with a private authority, add this and the two `s3-ca` lines below:
                # - {name: AWS_CA_BUNDLE, value: /s3-ca/ca.crt}
              securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
              volumeMounts:
                - {name: backups, mountPath: /backups}
                # - {name: s3-ca, mountPath: /s3-ca}
          volumes:
            - {name: backups, persistentVolumeClaim: {claimName: backups}}
            # - {name: s3-ca, configMap: {name: s3-ca}}
