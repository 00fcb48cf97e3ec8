#!/bin/sh
# The image's two installation steps. They are apart so that an edit reuses the first one's layer.
set -eu

if ls ./*.whl >/dev/null 2>&1; then
    export PIP_NO_INDEX=1 PIP_FIND_LINKS="$PWD"
fi

case $1 in
dependencies)
    python - >>requirements.txt <<'PYTHON'
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
print(*project["dependencies"], *project["optional-dependencies"]["dask"], sep="\n")
PYTHON
    pip install --quiet --only-binary :all: -c constraints.txt -r requirements.txt
    ;;
freshrank)
    pip install --quiet --no-deps .
    pip check
    pip uninstall --quiet --yes pip setuptools
    ;;
esac
