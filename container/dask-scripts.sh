#!/bin/sh
# dask-kubernetes and Dask Gateway run dask-scheduler and dask-worker, which distributed has dropped since 2026.6.
# This writes them into the given folder, for the active Python.
set -eu
python=$(python -c 'import sys; print(sys.executable)')
for role in scheduler worker; do
    printf '#!/bin/sh\nexec "%s" -m dask %s "$@"\n' "$python" "$role" > "$1/dask-$role"
    chmod +x "$1/dask-$role"
done
