# One replica. Build it from the top of the checkout:
#     docker build -f configs/Dockerfile -t statefuse-replica .
# Add --build-arg EXTRAS=mcp,semantic for search by meaning. docs/fleet.md says how to run it.

FROM python:3.13-slim AS build
ARG EXTRAS=mcp
WORKDIR /source
COPY pyproject.toml README.md ./
COPY crypto crypto
COPY sync sync
COPY replica replica
RUN python -m venv /opt/replica && /opt/replica/bin/pip install --no-cache-dir ".[$EXTRAS]"

FROM python:3.13-slim
COPY --from=build /opt/replica /opt/replica
RUN install -d -o 10001 -g 10001 /data
# It writes only below /data, so the root can be read-only.
ENV PATH=/opt/replica/bin:$PATH
ENV REPLICA_HOME=/data/home HF_HOME=/data/models TMPDIR=/data REPLICA_LOG_JSON=true
USER 10001:10001
VOLUME /data
HEALTHCHECK --interval=15s --start-period=2m CMD ["replica", "ready"]
ENTRYPOINT ["replica"]
CMD ["serve"]
