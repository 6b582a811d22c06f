# Three nodes and two coordinators on a ReadWriteMany claim. `atoll up` runs this on a folder.
apiVersion: atoll.dev/v1alpha1
kind: StorageVolume
metadata:
  name: quickstart
spec:
  durability: Volume
---
apiVersion: atoll.dev/v1alpha1
kind: Coordinator
metadata:
  name: quickstart
spec:
  volume: quickstart
  replicas: 2
  leaseDuration: 2s
---
apiVersion: atoll.dev/v1alpha1
kind: BuddyGroup
metadata:
  name: quickstart
spec:
  coordinator: quickstart
  replicas: 3
  memory: 256Mi
