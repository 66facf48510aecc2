#!/bin/sh
# Installs wholescene into the active Python and compiles its kernels. The arguments go to pip.
set -eu
python -m pip install --quiet "$@"
python -m wholescene compile
