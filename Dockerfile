# Any Debian-like image with Python 3.11 or later and its venv module will do.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
ENV PATH=/opt/freshrank/bin:$PATH \
    PIP_NO_CACHE_DIR=1 \
    PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source

# The brackets make wheels/ optional. If it is there, the build needs no network.
COPY pyproject.toml constraints.txt scripts/container/requirements.txt wheel[s] ./
COPY scripts/container/install.sh ./
RUN python3 -m venv /opt/freshrank && sh install.sh dependencies

COPY README.md ./
COPY freshrank freshrank
COPY service service
COPY workers workers
COPY lists lists
COPY files files
COPY store store
COPY models models
RUN sh install.sh freshrank

# Kernels for each of these kinds of processor that the building machine can run.
ARG KERNELS="avx512 avx2 generic"
RUN python -P -m freshrank.serve.compiled "${KERNELS}"
COPY --chmod=755 scripts/container/entrypoint.sh /opt/freshrank/bin/freshrank-entrypoint
COPY --chmod=755 scripts/container/probe.py /opt/freshrank/bin/freshrank-probe


FROM ${BASE_IMAGE}
# The embedded server, at the version that the distribution maintains. A base that has one needs
# no network here.
# hadolint ignore=DL3008
RUN command -v valkey-server || command -v redis-server \
    || { apt-get update -qq \
        && apt-get install -y -qq --no-install-recommends redis-server \
        && rm -rf /var/lib/apt/lists/*; }
COPY --from=build /opt/freshrank /opt/freshrank
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /data freshrank \
    && install -d -o 10001 -g 10001 /data

# Nothing is written outside /data and /dev/shm, so the root can be read-only.
ENV PATH=/opt/freshrank/bin:$PATH \
    FRESHRANK_HOST=0.0.0.0 \
    FRESHRANK_DATA_DIR=/data \
    NUMBA_CACHE_DIR=/data/kernels \
    TMPDIR=/data/tmp
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 8000

HEALTHCHECK --interval=10s --timeout=5s --start-period=10m CMD ["freshrank-probe"]
# Only the supervisor gets a signal, so that it can stop the roles in order.
ENTRYPOINT ["dumb-init", "--single-child", "--", "freshrank-entrypoint"]
CMD ["serve"]
