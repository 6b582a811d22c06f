# The quickstart with search keys, for the example in docs/queries.md.
apiVersion: atoll.dev/v1alpha1
kind: StorageVolume
metadata:
  name: shop
spec:
  searchKeys:
    - {directory: shop/items, attributes: [name, seller], numbers: [price]}
---
apiVersion: atoll.dev/v1alpha1
kind: Coordinator
metadata:
  name: shop
spec:
  volume: shop
---
apiVersion: atoll.dev/v1alpha1
kind: BuddyGroup
metadata:
  name: shop
spec:
  coordinator: shop
