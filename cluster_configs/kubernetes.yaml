# Workers as pods, through the Dask operator. Needs the extra "kubernetes", and inputs and outputs on S3.
# Options: dask_kubernetes.operator.KubeCluster.
type: kubernetes
options:
  name: wholescene
  namespace: default
  image: your-image-with-wholescene:latest
  worker_command: [dask, worker, --nthreads, "1"]
  resources:
    requests: {cpu: "1", memory: 2Gi}
    limits: {cpu: "1", memory: 2Gi}
adapt:
  minimum: 2
  maximum: 50
