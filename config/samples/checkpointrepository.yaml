# A bucket. The Secret, in Godwit's own namespace, has AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
apiVersion: storage.godwit.io/v1alpha1
kind: CheckpointRepository
metadata:
  name: offsite
spec:
  s3:
    endpoint: https://s3.example.com
    bucket: checkpoints
    prefix: site-a
    secretName: offsite-credentials
  namespaces: [default]
