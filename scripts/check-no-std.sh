#!/usr/bin/env bash
# Builds crates/limits for a target that has no operating system, as an enclave or a runtime does.
set -euo pipefail
cd "$(dirname "$0")/.."

toolchain=()
[ -d "$(rustc --print target-libdir --target wasm32v1-none)" ] || toolchain=(rustup run agentkeys-wasm)
"${toolchain[@]}" cargo build --locked -p agentkeys-limits --no-default-features --target wasm32v1-none \
    --target-dir "${CARGO_TARGET_DIR:-target}/no-std"
