# From the repository's root:
#   docker build -f docker/Dockerfile -t torchfgp:cpu .
#   docker build -f docker/Dockerfile -t torchfgp:cuda --build-arg FLAVOUR=cuda .
ARG FLAVOUR=cpu

FROM python:3.11.13-slim-bookworm AS base
ENV PATH=/opt/torchfgp/bin:$PATH \
    PIP_CONSTRAINT=/opt/constraints.txt \
    PIP_DISABLE_PIP_VERSION_CHECK=1 \
    NUMBA_CACHE_DIR=/opt/cache/numba \
    MPLCONFIGDIR=/opt/cache/matplotlib \
    PYTHONUNBUFFERED=1
COPY docker/constraints.txt /opt/constraints.txt
RUN python -m venv /opt/torchfgp

FROM base AS cpu
RUN pip install --no-cache-dir --no-deps --index-url https://download.pytorch.org/whl/cpu torch==2.13.0

# PyPI's torch brings its own CUDA libraries, so the host supplies only the driver.
FROM base AS cuda
ENV NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
RUN pip install --no-cache-dir torch==2.13.0

# hadolint ignore=DL3006
FROM ${FLAVOUR}
LABEL org.opencontainers.image.title="torchfgp" \
      org.opencontainers.image.licenses="MIT"
COPY . /opt/source
RUN sh /opt/source/docker/install.sh \
    && useradd --create-home --uid 1000 scientist \
    && install -d -o scientist /data
USER 1000
WORKDIR /data
ENTRYPOINT ["torchfgp"]
CMD ["--help"]
