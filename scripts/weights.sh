#!/usr/bin/env bash
# weights.sh BENCHER RUNTIME: measures the pallets and rewrites their weights. Run it on an idle machine.
set -euo pipefail
cd "$(dirname "$0")/.."

for pallet in session-policy trust-graph checkpoints worker-bond; do
    output="pallets/$pallet/src/weights.rs"
    "$1" --runtime "$2" --genesis-builder-preset development --pallet "pallet_${pallet//-/_}" --extrinsic '*' \
        --steps 20 --repeat 20 --template tools/bencher/weights.hbs --output "$output"
    rustfmt --edition 2024 "$output"
done
