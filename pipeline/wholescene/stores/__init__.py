"""Files on a disk or an object store, and what to do when that fails."""
