# Runs the demos with no display. From the top of the checkout:
#   docker build -f containers/Dockerfile -t dolfinx_oaw .
#   docker run --rm -v "$PWD/results:/results" dolfinx_oaw l_bend
FROM dolfinx/dolfinx:v0.11.0

COPY containers/system-packages.sh /tmp/
RUN /tmp/system-packages.sh && rm -rf /var/lib/apt/lists/*
COPY . /opt/dolfinx_oaw
RUN /opt/dolfinx_oaw/containers/install.sh python3 demos --no-cache-dir

ENV RESULTS=/results
WORKDIR /results
ENTRYPOINT ["/opt/dolfinx_oaw/containers/complex-mode.sh", "/opt/dolfinx_oaw/containers/run-demos.sh"]
