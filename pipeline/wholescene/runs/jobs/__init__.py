"""Several steps on many scenes, from a job file."""
