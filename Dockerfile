FROM debian:12-slim AS build
RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates gcc libc6-dev python3-venv
COPY . /src
RUN python3 -m venv /opt/vpm && /opt/vpm/bin/pip install --no-cache-dir --constraint /src/constraints.txt /src

FROM debian:12-slim
# BCC compiles the kernel programs at start-up, against the headers in linux-libc-dev.
RUN apt-get update \
 && apt-get install -y --no-install-recommends linux-libc-dev python3 python3-bpfcc tzdata \
 && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/vpm /opt/vpm
ENV PATH=/opt/vpm/bin:/usr/sbin:/usr/bin:/sbin:/bin VPM_DIR=/var/lib/vpm/domain
VOLUME /var/lib/vpm
CMD ["vpm-agent", "--config", "/etc/vpm/agent.toml"]
