#!/usr/bin/env bash
# Pins every Python package, for Python 3.11 and later on any architecture.
# Pins that still fit are kept; arguments go to `uv pip compile`, such as --upgrade.
set -euo pipefail
cd "$(dirname "$0")/.."

if ! uv=$(command -v uv); then
    uv=build/uv/bin/uv
    [[ -x $uv ]] || { python3 -m venv build/uv && build/uv/bin/pip install --quiet uv; }
fi
"$uv" pip compile pyproject.toml --quiet --native-tls --extra dev --universal \
    --python-version 3.11 --no-annotate --custom-compile-command 'make lock' \
    --output-file requirements.lock "$@"
