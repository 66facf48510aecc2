# Workers as PBS jobs. Needs the extra "jobqueue", and storage that the nodes share.
# Options: dask_jobqueue.PBSCluster. Add your site's queue, account and interface.
type: pbs
options:
  cores: 8
  processes: 8
  memory: 16GB
  walltime: "04:00:00"
  log_directory: dask-logs
scale: 32  # workers, here four jobs
wait_seconds: 3600
