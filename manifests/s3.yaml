# A cluster whose data rests in S3. For a server other than AWS's own, add
# `endpoint: https://HOST:PORT`. `atoll up` takes the credentials from its environment. On
# Kubernetes, put them in a Secret:
#
#   kubectl create secret generic s3-credentials \
#     --from-literal AWS_ACCESS_KEY_ID=... --from-literal AWS_SECRET_ACCESS_KEY=...
apiVersion: atoll.dev/v1alpha1
kind: StorageVolume
metadata:
  name: example
spec:
  s3:
    bucket: my-bucket
    prefix: atoll
    region: us-east-1
    credentialsSecret: s3-credentials
    # For a server with a private authority, whose certificate is the key `ca.crt` of a ConfigMap:
    # caBundle: {configMap: s3-ca}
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
