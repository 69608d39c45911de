#!/bin/sh
# Fills Numba's cache with what a worker, its trainer, `ingest` and `simulate` run.
set -eu
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch" # Away from the sources: the cache is keyed by the installed files' paths.

hawkes simulate --posts 3000 --output log.csv
hawkes train log.csv --complete --output model.json
hawkes replay log.csv --complete --model model.json > /dev/null
python - <<'PYTHON'
from pipeline.settings import Settings
from pipeline.worker.warm_up import warm_up

for kernel in ("power-law", "exponential"):
    warm_up(Settings(kernel=kernel).engine())
PYTHON
