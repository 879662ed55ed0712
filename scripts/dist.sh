#!/usr/bin/env bash
# dist.sh BINARIES: packs both binaries, completions, service units and the manual into dist/.
# The archive is laid out as /usr/local is.
set -euo pipefail
cd "$(dirname "$0")/.."

version="$("$1/agentkeys" --version)"
name="agentkeys-${version##* }-$(uname -m)-linux"
stage="$(mktemp -d)"
trap 'rm -rf "$stage"' EXIT
root="$stage/$name"

install -D -s -t "$root/bin" "$1/agentkeys" "$1/agentkeys-node"
install -D -m 644 -t "$root/lib/systemd/system" deploy/systemd/*.service
completions() { "$1/agentkeys" completions "$2" | install -D -m 644 /dev/stdin "$root/share/$3"; }
completions "$1" bash bash-completion/completions/agentkeys
completions "$1" zsh zsh/site-functions/_agentkeys
completions "$1" fish fish/vendor_completions.d/agentkeys.fish
# The pages keep their places, so that their links work.
mkdir -p "$root/share/doc/agentkeys"
cp --parents -r README.md LICENSE docs deploy pallets/*/README.md "$root/share/doc/agentkeys"

mkdir -p dist
tar --create --gzip --owner 0 --group 0 --mode go=rX --sort name --file "dist/$name.tar.gz" --directory "$stage" "$name"
(cd dist && sha256sum "$name.tar.gz" >"$name.tar.gz.sha256")
echo "dist/$name.tar.gz"
