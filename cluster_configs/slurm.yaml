# Workers as SLURM jobs. Needs the extra "jobqueue", and storage that the nodes share.
# Options: dask_jobqueue.SLURMCluster. Add your site's queue, account and interface.
# Whoever reaches the scheduler's port can run code as you. To keep it private, set `interface` to the nodes' own
# network, and `security: true` (it needs the package cryptography) with a `shared_temp_directory` that only you can read.
type: slurm
options:
  cores: 8
  processes: 8
  memory: 16GB
  walltime: "04:00:00"  # a job that ends is submitted again
  log_directory: dask-logs
  scheduler_options: {dashboard_address: "127.0.0.1:0"}
scale: 32  # workers, here four jobs
wait_seconds: 3600
