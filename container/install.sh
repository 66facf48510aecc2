#!/bin/sh
# Installs wholescene into the active Python and compiles its kernels. The arguments go to pip.
set -eu
python -m pip install --quiet "$@"
"$(dirname "$0")/dask-scripts.sh" "$(python -c 'import sysconfig; print(sysconfig.get_path("scripts"))')"
python -m wholescene compile
