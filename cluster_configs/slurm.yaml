# Workers as SLURM jobs. Needs the extra "jobqueue", and storage that the nodes share.
# Options: dask_jobqueue.SLURMCluster. Add your site's queue, account and interface.
type: slurm
options:
  cores: 8
  processes: 8
  memory: 16GB
  walltime: "04:00:00"
  log_directory: dask-logs
scale: 32  # workers, here four jobs
wait_seconds: 3600
