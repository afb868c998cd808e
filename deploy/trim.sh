#!/bin/sh
# Takes out of a virtual environment what neither a scheduler, a worker nor a fit ever opens.
set -eu
cd "$1"/lib/python3*/site-packages

# numpy.testing, which SciPy imports, has needed NumPy's own tests in some releases.
find . -path ./numpy -prune -o -type d -name tests -prune -exec rm -r {} +
# For compiling and type-checking against the packages.
find . -type f \( -name '*.a' -o -name '*.cpp' -o -name '*.pxd' -o -name '*.pxi' -o -name '*.pyx' \) -delete
rm -rf pyarrow/include pyarrow/src
# Debugging symbols, which are most of some extension modules.
find . -type f -name '*.cpython-*.so' -size +500k -exec strip --strip-debug {} +
strip --strip-unneeded llvmlite/binding/*.so pyarrow/lib*.so.*
# Arrow's RPC framework.
rm -f pyarrow/*flight*.so*
# The sources and the compiler of Bokeh's scripts. The dashboard serves the bundles.
rm -rf bokeh/server/static/lib bokeh/server/static/js/lib bokeh/server/static/js/compiler*
# Of the descriptions of Amazon's services, those for storage and for signing in.
find botocore/data -mindepth 1 -maxdepth 1 -type d \
    ! -name 's3*' ! -name sts ! -name 'sso*' ! -name signin -exec rm -r {} +
