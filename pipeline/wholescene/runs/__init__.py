"""A run's folder, job files, batches and cluster start-up."""
