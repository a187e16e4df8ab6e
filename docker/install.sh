#!/bin/sh
# Install torchfgp into the active environment, at pinned versions, and compile its kernels into NUMBA_CACHE_DIR.
set -eu
source=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "$NUMBA_CACHE_DIR" "$MPLCONFIGDIR"
pip install --no-cache-dir --constraint "$source/docker/constraints.txt" "${source}[files,dask]"
pip check
torchfgp compile
python -c "import matplotlib.font_manager"  # builds the font cache
# numba ignores a cache that it cannot write to, and the container may run as any user.
chmod -R a+rwX "$NUMBA_CACHE_DIR" "$MPLCONFIGDIR"
