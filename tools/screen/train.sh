#!/usr/bin/env bash
# Rewrites the screen's built-in model from the pinned packages and the JSON Lines files given.
# A table that is missing from crates/screen/data is made first.
set -euo pipefail

tools=$(cd "$(dirname "$0")" && pwd)
data=$tools/../../crates/screen/data
cache=${XDG_CACHE_HOME:-$HOME/.cache}/agentkeys/screen

[ -x "$cache/venv/bin/pip" ] || python3 -m venv "$cache/venv"
"$cache/venv/bin/pip" install --quiet --requirement "$tools/requirements.txt"
for table in vectors languages; do
    [ -f "$data/$table.bin" ] || "$cache/venv/bin/python" "$tools/$table.py" "$data/$table.bin"
done
"$cache/venv/bin/python" "$tools/corpus.py" "$cache/packages.jsonl"
cargo run --release --manifest-path "$data/../Cargo.toml" --example train -- "$cache/packages.jsonl" "$@"
