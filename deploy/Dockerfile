# From the top of the checkout: docker build -f deploy/Dockerfile -t fcprouterd .
FROM python:3.11-slim-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev libssl-dev
ENV PATH=/opt/fcprouterd/bin:$PATH PIP_NO_CACHE_DIR=1
WORKDIR /source
COPY requirements.lock deploy/router-requirements.txt ./
RUN python -m venv /opt/fcprouterd \
    && /opt/fcprouterd/bin/pip install --constraint requirements.lock --requirement router-requirements.txt
COPY README.md pyproject.toml setup.py ./
COPY coordinator coordinator
COPY fcprouterd fcprouterd
# `--build-arg LAB=yes` adds the libraries of fcplab.
ARG LAB
RUN pip install --constraint requirements.lock $([ -n "$LAB" ] || echo --no-deps) . \
    && pip uninstall --yes pip setuptools

FROM python:3.11-slim-bookworm
# The daemon needs none of these; containerlab's `exec` and whoever looks inside do.
RUN apt-get update && apt-get install -y --no-install-recommends iproute2 iputils-ping traceroute \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/fcprouterd /opt/fcprouterd
ENV PATH=/opt/fcprouterd/bin:$PATH
# This fails without the C data path. It also leaves bytecode for the standard library, which the base lacks.
RUN python -c 'import fcprouterd.daemon.serve, fcprouterd.ctl.ready, fcprouterd.native as n; n.load()'
EXPOSE 4747/udp 4747/tcp
CMD ["fcprouterd"]
