# From the root of the repository: docker build -f deploy/Dockerfile -t kexp-dask:0.3.0 .
# Any Debian image will do whose `python` is 3.11 or later, with venv.
ARG BASE_IMAGE=python:3.11-slim

FROM $BASE_IMAGE AS build

# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends binutils \
    && rm -rf /var/lib/apt/lists/*

# The dependencies come first, so that a change to the sources does not install them again.
WORKDIR /src
COPY pyproject.toml deploy/trim.sh ./
COPY kexp_dask/_version.py kexp_dask/
RUN touch README.md \
    && python -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir ".[all]" \
    && sh trim.sh /opt/venv

COPY README.md ./
COPY kexp_dask kexp_dask
RUN /opt/venv/bin/pip install --no-cache-dir --no-deps --force-reinstall . \
    && /opt/venv/bin/pip uninstall --yes pip setuptools

COPY deploy/warm_cache.py /opt/
WORKDIR /opt
# The builder keeps the machine code, so a later build compiles only if the kernels have changed.
RUN --mount=type=cache,target=/var/cache/kexp \
    NUMBA_CACHE_DIR=/var/cache/kexp /opt/venv/bin/python warm_cache.py \
    && cp -R /var/cache/kexp /opt/numba-cache

FROM $BASE_IMAGE

# rasterio's wheel needs libexpat. Debian drops old versions, so a pin would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/* \
    && useradd --no-log-init --uid 10001 --home-dir /tmp --no-create-home kexp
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
