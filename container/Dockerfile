# An image for the client, the scheduler and the workers. From the repository's root:
#     docker build -f container/Dockerfile -t wholescene .
# This file has not been built. Its steps are in install.sh, which the checks run.
FROM python:3.12-slim

# Kernels for any x86-64 processor with AVX2, so that no pod compiles its own. On Arm, name "generic".
ENV NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES="" NUMBA_CACHE_DIR=/var/cache/wholescene PIP_NO_CACHE_DIR=1

RUN apt-get update && apt-get install -y --no-install-recommends libexpat1 && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml README.md LICENSE container/*.sh /source/
COPY pipeline /source/pipeline
# numba uses a cache only if it may write there.
RUN /source/install.sh "/source[s3,azure,google,kubernetes,gateway]" && chmod -R a+rwX "$NUMBA_CACHE_DIR"

USER 1000
ENV HOME=/tmp
