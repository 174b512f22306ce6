#!/usr/bin/env bash
# Run tests in a new environment: with the lowest versions that pyproject.toml allows, or the newest.
# Usage: infra/trials/versions.sh lowest|newest PYTHON [PYTEST ARGUMENT]...      Needs uv.
set -euo pipefail
cd "$(dirname "$0")/../.."
declare -A resolution=([lowest]=lowest-direct [newest]=highest)
# ANTs, which only the tests use, caps NumPy and SciPy below their newest.
declare -A holding=([lowest]=--constraint [newest]=--overrides)
which=${resolution[$1]} hold=${holding[$1]} python=$2
shift 2
environment=${ENVIRONMENT:-$(mktemp -d)}
[ -n "${ENVIRONMENT:-}" ] || trap 'rm -rf "$environment"' EXIT

uv venv --quiet --allow-existing --python "$python" "$environment"
# Only what fbdist itself asks for is held down; the test tools and all else are the newest that fit.
uv pip compile --quiet --python "$environment" --resolution "$which" --only-binary :all: --no-deps \
  --no-annotate --no-header pyproject.toml | tee "$environment/held.txt" | paste -sd ' '
uv pip install --quiet --python "$environment" "$hold" "$environment/held.txt" --editable '.[dev]' pip
scripts/isolated "$environment/bin/python" -m pytest -q "$@"
