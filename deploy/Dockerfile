# From the root of the repository: docker build -f deploy/Dockerfile -t kexp-dask:0.1.0 .
FROM python:3.11-slim AS build

WORKDIR /src
COPY pyproject.toml README.md ./
COPY kexp_dask kexp_dask
RUN python -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir ".[all]"

COPY deploy/warm_cache.py /opt/
WORKDIR /opt
RUN NUMBA_CACHE_DIR=/opt/numba-cache /opt/venv/bin/python warm_cache.py

FROM python:3.11-slim

# rasterio's wheel needs libexpat. Debian drops old versions, so a pin would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --home-dir /tmp --no-create-home kexp
COPY --from=build /opt/venv /opt/venv
COPY --from=build /opt/numba-cache /opt/numba-cache
COPY deploy/entrypoint.sh /opt/

# Only /tmp is ever written, so the root file system may be read-only and the user any other.
ENV PATH=/opt/venv/bin:$PATH \
    HOME=/tmp \
    KEXP_WARM_CACHE=/opt/numba-cache \
    NUMBA_CACHE_DIR=/tmp/numba-cache
USER 10001:10001
WORKDIR /tmp
ENTRYPOINT ["sh", "/opt/entrypoint.sh"]
CMD ["kexp", "--help"]
