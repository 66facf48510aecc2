"""What outlasts a task: files, checkpoints, and the workspace that holds them."""
