#!/usr/bin/env bash
# Compiles examples/parachain straight to Wasm, and prints the file's path. With `lint`, it only runs Clippy,
# which generates no code and shares the build's macros.
set -euo pipefail
target="$(realpath -m "${CARGO_TARGET_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/agentkeys/target}")/parachain"
cd "$(dirname "$0")/../examples/parachain"

toolchain=()
[ -d "$(rustc --print target-libdir --target wasm32v1-none)" ] || toolchain=(rustup run agentkeys-wasm)
options=(--locked --release --features try-runtime --target-dir "$target")

if [ "${1:-}" != lint ]; then
    "${toolchain[@]}" cargo rustc "${options[@]}"
    echo "$target/wasm32v1-none/release/example_parachain.wasm"
elif [ ${#toolchain[@]} = 0 ]; then
    cargo clippy "${options[@]}" -- -D warnings
else
    echo "The toolchain agentkeys-wasm has no Clippy, so only rustc's lints run on examples/parachain." >&2
    "${toolchain[@]}" cargo rustc "${options[@]}" --crate-type rlib -- -D warnings -C opt-level=0
fi
