#!/usr/bin/env bash
# Prints the path of Parity's polkadot-omni-node. Unless one is on the PATH, it is built from crates.io.
set -euo pipefail
command -v polkadot-omni-node && exit
scripts="$(realpath "$(dirname "$0")")"
version=0.24.0
folder="${XDG_CACHE_HOME:-$HOME/.cache}/agentkeys/omni-node"
node="$folder/target/release/polkadot-omni-node"

if [ ! -x "$node" ]; then
    "$scripts/setup.sh" omni
    echo "Building polkadot-omni-node $version. That is a long build." >&2
    mkdir -p "$folder"
    cd "$folder"
    if [ ! -d source ]; then
        cargo info --quiet "polkadot-omni-node@$version" >/dev/null
        sources=("${CARGO_HOME:-$HOME/.cargo}"/registry/src/*/"polkadot-omni-node-$version")
        cp -r "${sources[0]}" source
        # A development node runs no relay chain, and these two runtimes take long to compile.
        sed -i '/"rococo-native",/d; /"westend-native",/d' source/Cargo.toml
    fi
    cd source
    SKIP_WASM_BUILD=1 cargo build --release --target-dir "$folder/target" --config "$scripts/../examples/parachain/omni-node.toml"
fi
echo "$node"
