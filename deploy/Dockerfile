# From the repository's root: docker build -f deploy/Dockerfile -t nsebus .
ARG BASE=python:3.11-slim-bookworm
FROM $BASE AS build
RUN apt-get update && apt-get install -y --no-install-recommends build-essential liblzo2-dev
WORKDIR /src
COPY pyproject.toml setup.py README.md requirements.txt ./
COPY packages packages
COPY services services
RUN python -m venv /opt/nsebus && /opt/nsebus/bin/pip install --no-cache-dir -c requirements.txt '.[gateway]'

FROM $BASE
# A new volume takes the owner of the folder that it is mounted on.
RUN apt-get update && apt-get install -y --no-install-recommends liblzo2-2 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home --home-dir /var/lib/nsebus nsebus \
    && install -d -o nsebus -g nsebus /var/lib/nsebus /shared /archive
COPY --from=build /opt/nsebus /opt/nsebus
ENV PATH=/opt/nsebus/bin:$PATH NSEBUS_HOME=/var/lib/nsebus
WORKDIR /var/lib/nsebus
USER 10001
ENTRYPOINT ["nsebus"]
