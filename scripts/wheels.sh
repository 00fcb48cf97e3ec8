#!/bin/sh
# Fill wheels/ with all that the Dockerfile installs, so that the build needs no network.
# Run it on the image's platform and version of Python: PYTHON=python3.11 scripts/wheels.sh
set -eu
cd "$(dirname "$0")/.."

"${PYTHON:-python3}" -m pip download --quiet --disable-pip-version-check --only-binary :all: \
    --dest wheels -c constraints.txt -r scripts/container/requirements.txt '.[dask]' hatchling
