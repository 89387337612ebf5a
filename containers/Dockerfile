# Runs the demos with no display. From the top of the checkout, with Docker, Podman or buildah:
#   docker build -f containers/Dockerfile -t dolfinx_oaw .
#   mkdir -p results && docker run --rm -v "$PWD/results:/results" dolfinx_oaw l_bend
ARG BASE=debian:trixie-slim
# DOLFINx's wheels exist for this platform alone. Other machines emulate it.
ARG PLATFORM=linux/amd64
FROM --platform=$PLATFORM $BASE

COPY containers/system-packages.sh /tmp/
RUN /tmp/system-packages.sh ca-certificates python3-dev python3-venv \
    && apt-get clean && rm -rf /var/lib/apt/lists/* /tmp/system-packages.sh

# No path depends on the user, so any can run the image and find what has been compiled.
ENV PATH=/opt/venv/bin:/usr/local/bin:/usr/bin:/usr/sbin \
    HOME=/tmp \
    XDG_CACHE_HOME=/var/cache/dolfinx_oaw \
    NUMBA_CACHE_DIR=/var/cache/dolfinx_oaw/numba \
    MPLCONFIGDIR=/var/cache/dolfinx_oaw/matplotlib \
    PYTHONUNBUFFERED=1 \
    RESULTS=/results
COPY . /opt/dolfinx_oaw
RUN /opt/dolfinx_oaw/containers/fill-image.sh

WORKDIR /results
ENTRYPOINT ["/opt/dolfinx_oaw/containers/entry-point.sh"]
