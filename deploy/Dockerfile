# From the repository's root: docker build -f deploy/Dockerfile -t nsebus .
FROM python:3.11-slim-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends build-essential liblzo2-dev
WORKDIR /src
COPY pyproject.toml setup.py README.md requirements.txt ./
COPY schemas schemas
COPY services services
RUN python -m venv /opt/nsebus && /opt/nsebus/bin/pip install --no-cache-dir -c requirements.txt '.[gateway]'

FROM python:3.11-slim-bookworm
# A new volume takes the owner of the folder that it is mounted on.
RUN apt-get update && apt-get install -y --no-install-recommends liblzo2-2 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home --home-dir /var/lib/nsebus nsebus \
    && install -d -o nsebus -g nsebus /var/lib/nsebus /shared
COPY --from=build /opt/nsebus /opt/nsebus
ENV PATH=/opt/nsebus/bin:$PATH NSEBUS_HOME=/var/lib/nsebus
WORKDIR /var/lib/nsebus
USER 10001
ENTRYPOINT ["nsebus"]
