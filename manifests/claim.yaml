# A cluster on a claim of your own. Its StorageClass must give ReadWriteMany volumes; name one with
# `storageClassName` if the default does not.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: shared-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 100Gi
---
apiVersion: atoll.dev/v1alpha1
kind: StorageVolume
metadata:
  name: on-claim
spec:
  claim:
    existing: shared-data
    # If the claim holds other files, give Atoll a folder of its own.
    # subPath: atoll
---
apiVersion: atoll.dev/v1alpha1
kind: Coordinator
metadata:
  name: on-claim
spec:
  volume: on-claim
---
apiVersion: atoll.dev/v1alpha1
kind: BuddyGroup
metadata:
  name: on-claim
spec:
  coordinator: on-claim
  memory: 1Gi
