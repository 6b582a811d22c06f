# A home group and a remote one. On Kubernetes, put the remote pods at the far site with
# `spec.pod.nodeSelector`.
apiVersion: atoll.dev/v1alpha1
kind: StorageVolume
metadata:
  name: sites
spec: {}
---
apiVersion: atoll.dev/v1alpha1
kind: Coordinator
metadata:
  name: sites
spec:
  volume: sites
---
apiVersion: atoll.dev/v1alpha1
kind: BuddyGroup
metadata:
  name: home
spec:
  coordinator: sites
  replicas: 2
---
apiVersion: atoll.dev/v1alpha1
kind: BuddyGroup
metadata:
  name: far
spec:
  coordinator: sites
  role: Remote
  replicas: 2
