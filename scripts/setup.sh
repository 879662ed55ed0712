#!/usr/bin/env bash
# Installs what is missing to `build`, to `test` or to `bench`, and says so first.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH="$PATH:/usr/sbin"

has() { command -v "$1" >/dev/null; }
missing=()
# need PACKAGE CHECK...: notes the Debian package if the check fails.
need() { "${@:2}" >/dev/null 2>&1 || missing+=("$1"); }

install_missing() {
    [ ${#missing[@]} -gt 0 ] || return 0
    local as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    if ! has apt-get || ! has "${as_root[0]:-apt-get}"; then
        echo "Install these, or your system's equivalents, and run this again: ${missing[*]}" >&2
        exit 1
    fi
    echo "Installing with apt: ${missing[*]}" >&2
    "${as_root[@]}" apt-get update -qq
    # Run level 1 keeps a package from starting the server that it brings.
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive RUNLEVEL=1 \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
    missing=()
}

has_wasm_target() { [ -d "$("$@" --print target-libdir --target wasm32v1-none 2>/dev/null)" ]; }

if ! has cargo || ! has rustup; then
    echo "Install Rust 1.95 or later with rustup (https://rustup.rs), and run this again." >&2
    exit 1
fi

need build-essential has c++
need protobuf-compiler has protoc
need clang has clang
need perl has perl
need pkg-config has pkg-config
need git has git
need curl has curl
need jq has jq
if has apt-get; then
    need mold has mold
    need libprotobuf-dev test -e /usr/include/google/protobuf/descriptor.proto
fi
case "${1:-build}" in
test)
    need nodejs has node
    need npm has npm
    need chromium has chromium
    need prometheus has promtool
    need shellcheck has shellcheck
    need faketime has faketime
    ;;
bench)
    need nginx-light has nginx
    need redis-server has redis-server
    need wrk has wrk
    ;;
esac
install_missing

if has_wasm_target rustc || has_wasm_target rustup run agentkeys-wasm rustc; then
    exit 0
fi
echo "Adding the wasm32v1-none target and rust-src with rustup" >&2
if rustup target add wasm32v1-none && rustup component add rust-src; then
    exit 0
fi
echo "rustup cannot download them; building the target from Debian's Rust source instead" >&2
for package in rustc-web cargo-web rust-web-src rust-web-llvm lld-22; do
    need "$package" dpkg -s "$package"
done
install_missing
scripts/wasm-target.sh
