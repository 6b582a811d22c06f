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
      securityContext: {runAsNonRoot: true, runAsUser: 65532, fsGroup: 65532, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: restore
          image: atoll:0.1.0
          args: [restore, /backups/first, /volume]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: backups, mountPath: /backups}
            - {name: volume, mountPath: /volume}
      volumes:
        - {name: backups, persistentVolumeClaim: {claimName: backups}}
        - {name: volume, persistentVolumeClaim: {claimName: restored-data}}
