# A cluster whose data rests in S3. Credentials come from AWS_ACCESS_KEY_ID and
# AWS_SECRET_ACCESS_KEY. For a server other than AWS's own, add `endpoint: https://HOST:PORT`.
apiVersion: atoll.dev/v1alpha1
kind: StorageVolume
metadata:
  name: example
spec:
  s3:
    bucket: my-bucket
    prefix: atoll
    region: us-east-1
---
apiVersion: atoll.dev/v1alpha1
kind: Coordinator
metadata:
  name: example
spec:
  volume: example
---
apiVersion: atoll.dev/v1alpha1
kind: BuddyGroup
metadata:
  name: example
spec:
  coordinator: example
  memory: 1Gi
