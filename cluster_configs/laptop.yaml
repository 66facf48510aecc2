# Worker processes on this machine, with a dashboard. All of it listens on loopback.
# Options: distributed.LocalCluster.
type: local
options:
  threads_per_worker: 1
  memory_limit: 2GB
scale: 2
