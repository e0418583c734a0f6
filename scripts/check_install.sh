#!/usr/bin/env bash
# Install the committed tree from a wheel and from a git URL into a new environment, without any extra, and run the
# simulated arm with each outside the checkout. Arguments are overrides, such as data.rows=1000.
set -euo pipefail
checkout="$(cd "$(dirname "$0")/.." && pwd)"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
git clone --quiet "$checkout" source
cp source/constraints.txt .
"${PYTHON:-python3}" -m venv environment
environment/bin/pip wheel --quiet --no-deps ./source
rm -rf source

for origin in ./torchgp-*.whl "git+file://$checkout"; do
    echo "== $origin"
    environment/bin/pip install --quiet --no-compile --constraint constraints.txt "$origin"
    environment/bin/torchgp run arm "$@"
    test -s runs/arm/report.html
    environment/bin/pip uninstall --quiet --yes torchgp
    rm -r runs
done
