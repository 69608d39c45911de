# From the repository's root: docker build -f deploy/Dockerfile -t hawkes-stream:0.1.0 .

# Numba's cache is keyed by processor, so the image names one instead of taking the builder's.
# generic runs anywhere; x86-64-v3 needs AVX2.
ARG CPU=generic

# The full image has a compiler, for any dependency that has no wheel for this architecture.
FROM python:3.11.14-bookworm AS build
ARG CPU
ENV PATH=/opt/hawkes/venv/bin:$PATH NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES=""
WORKDIR /opt/source
COPY README.md constraints.txt pyproject.toml ./
COPY hawkes_core hawkes_core
COPY hawkes_stream hawkes_stream
COPY pipeline pipeline
COPY deploy/entrypoint.sh /opt/hawkes/
RUN python3 -m venv /opt/hawkes/venv
RUN pip install --no-cache-dir --disable-pip-version-check -c constraints.txt .
RUN NUMBA_CACHE_DIR=/opt/hawkes/numba hawkes compile && chmod -R a+rX /opt/hawkes

FROM python:3.11.14-slim-bookworm
ARG CPU
ENV PATH=/opt/hawkes/venv/bin:$PATH NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES=""
ENV NUMBA_CACHE_DIR=/tmp/numba HOME=/tmp PYTHONUNBUFFERED=1
ENV HAWKES_BLUESKY_CURSOR=/var/lib/hawkes/bluesky-cursor.json
ENV HAWKES_X_LEDGER=/var/lib/hawkes/x-ledger.json
COPY --from=build /opt/hawkes /opt/hawkes
RUN install -d -o 10001 -g 10001 /var/lib/hawkes
WORKDIR /var/lib/hawkes
USER 10001:10001
ENTRYPOINT ["sh", "/opt/hawkes/entrypoint.sh"]
CMD ["hawkes", "worker"]
