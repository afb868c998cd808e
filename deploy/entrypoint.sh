#!/bin/sh
# numba ignores a cache that it cannot write to, so each container starts with a copy.
set -eu
mkdir -p "$NUMBA_CACHE_DIR"
cp -R "$KEXP_WARM_CACHE/." "$NUMBA_CACHE_DIR"
exec "$@"
