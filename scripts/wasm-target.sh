#!/usr/bin/env bash
# Builds the wasm32v1-none standard library from Debian's Rust source, for machines where rustup
# cannot download it, and links the result as the rustup toolchain `agentkeys-wasm`.
# runtime/build.rs picks that toolchain up by name. It lives in the cache folder, so this needs no root.
set -euo pipefail

cache="${XDG_CACHE_HOME:-$HOME/.cache}/agentkeys"
toolchain="$cache/wasm-toolchain"
system="$(/usr/bin/rustc --print sysroot)"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT

mkdir "$scratch/src"
printf '[package]\nname = "sysroot"\nedition = "2021"\n' >"$scratch/Cargo.toml"
echo '#![no_std]' >"$scratch/src/lib.rs"
(
    cd "$scratch"
    RUSTC=/usr/bin/rustc RUSTC_BOOTSTRAP=1 CARGO_TARGET_DIR="$scratch/target" \
        RUSTFLAGS="-Zforce-unstable-if-unmarked -Cembed-bitcode=yes" \
        /usr/bin/cargo build --release --target wasm32v1-none \
        -Zbuild-std=core,alloc -Zbuild-std-features=compiler-builtins-mem
)

rm -rf "$toolchain"
libs="$toolchain/lib/rustlib/wasm32v1-none/lib"
mkdir -p "$libs" "$toolchain/bin"
cp "$scratch"/target/wasm32v1-none/release/deps/lib{core,alloc,compiler_builtins}-*.{rlib,rmeta} "$libs"
for entry in "$system"/lib/rustlib/*; do
    [ -e "$toolchain/lib/rustlib/${entry##*/}" ] || ln -s "$entry" "$toolchain/lib/rustlib/"
done
printf '#!/bin/sh\nexec /usr/bin/rustc --sysroot "%s" "$@"\n' "$toolchain" >"$toolchain/bin/rustc"
printf '#!/bin/sh\nRUSTC="%s/bin/rustc" exec /usr/bin/cargo "$@"\n' "$toolchain" >"$toolchain/bin/cargo"
chmod +x "$toolchain"/bin/*
rustup toolchain link agentkeys-wasm "$toolchain"
