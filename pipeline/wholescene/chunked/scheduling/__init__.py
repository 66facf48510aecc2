"""How windows become tasks, on threads, processes or a cluster."""
