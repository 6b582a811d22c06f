# A new volume with the backup `first` in it. See docs/backups.md.
apiVersion: atoll.dev/v1alpha1
kind: StorageVolume
metadata:
  name: restored
spec: {}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: restore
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
        # The same as in backup.yaml, so that neither Job locks the other out of the backups.
        seLinuxOptions: {level: "s0:c74,c740"}
      containers:
        - name: restore
          image: atoll:0.1.0
          # For a StorageVolume with `claim.subPath`, restore to /volume/SUBPATH. If running pods
          # share that claim, take their SELinux level above, or this Job locks them out.
          args: [restore, /backups/first, /volume]
          env:
            # For a backup or a volume in S3, add the AWS_ variables of the keys, or:
            # - {name: ATOLL_S3_INSTANCE_ROLE, value: "true"}
            # For an S3 server with a private authority, add this and the two `s3-ca` lines below:
            # - {name: AWS_CA_BUNDLE, value: /s3-ca/ca.crt}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: backups, mountPath: /backups}
            - {name: volume, mountPath: /volume}
            # - {name: s3-ca, mountPath: /s3-ca}
      volumes:
        - {name: backups, persistentVolumeClaim: {claimName: backups}}
        - {name: volume, persistentVolumeClaim: {claimName: restored-data}}
        # - {name: s3-ca, configMap: {name: s3-ca}}
