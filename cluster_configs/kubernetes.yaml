# Workers as pods, through the Dask operator. Needs the extra "kubernetes", and inputs and outputs on an object store.
# Options: dask_kubernetes.operator.KubeCluster. container/ has a recipe for the image, which the scheduler runs too.
type: kubernetes
options:
  name: wholescene  # each run adds an ending of its own
  namespace: default
  image: your-image-with-wholescene:latest
  idle_timeout: 900  # seconds, after which the operator deletes a cluster whose run was killed
  quiet: true
  worker_command: [dask, worker, --nthreads, "1"]
  env:  # from a Secret of yours, so that no key stands in this file
    - name: AWS_ACCESS_KEY_ID
      valueFrom: {secretKeyRef: {name: wholescene-store, key: access-key-id}}
    - name: AWS_SECRET_ACCESS_KEY
      valueFrom: {secretKeyRef: {name: wholescene-store, key: secret-access-key}}
  resources:
    requests: {cpu: "1", memory: 2Gi}
    limits: {cpu: "1", memory: 2Gi}
adapt:
  minimum: 2
  maximum: 50
