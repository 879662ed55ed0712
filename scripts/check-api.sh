#!/usr/bin/env bash
# check-api.sh SOURCE CARGO_SEMVER_CHECKS: holds today's Rust interfaces against the release whose source is in SOURCE.
# The release's runtime must compile unchanged on today's pallets, and no published library may break its users.
#
# Left to itself, cargo-semver-checks builds each crate's dependencies afresh, twice. Here every cargo command resolves
# the same versions and features as `make lint`'s rustdoc, so only the project's own crates are compiled.
set -euo pipefail
source="$(realpath "$1")"
checker="$2"
cd "$(dirname "$0")/.."

root="$PWD"
work="${source%/*}"
export CARGO_TARGET_DIR SKIP_WASM_BUILD=1
CARGO_TARGET_DIR="$(realpath -m "${CARGO_TARGET_DIR:-target}")"
selection=(--workspace --lib --features "agentkeys-runtime/runtime-benchmarks,agentkeys-runtime/try-runtime")
today="$(cargo metadata --no-deps --format-version 1)"

# beside_today FOLDER [SED_SCRIPT]: copies the release into a workspace with today's lock file and profiles. One more
# member depends on all of today's crates, so that features unify as they do here. It has no library, so nothing builds it.
beside_today() {
    rm -rf "$1" && cp -a "$source" "$1" && cp Cargo.lock "$1"
    {
        # A lock file cannot hold two local crates with one name and version.
        sed -e '/^\[profile/,$d' -e 's/^\(version = ".*\)"/\1+release"/' -e "${2:-}" "$source/Cargo.toml" |
            sed 's/^members = \[/&"today", /'
        sed -n '/^\[profile/,$p' Cargo.toml
    } >"$1/Cargo.toml"
    mkdir -p "$1/today/src" && touch "$1/today/src/main.rs"
    jq -r '"[package]\nname = \"today\"\nedition = \"2024\"\n[dependencies]", (.packages[] |
        (if .name == "agentkeys-runtime" then ["runtime-benchmarks", "try-runtime"] else [] end) as $features |
        "\(.name) = { path = \(.manifest_path | rtrimstr("/Cargo.toml") | tojson), features = \($features) }")' \
        <<<"$today" >"$1/today/Cargo.toml"
}

# libraries WORKSPACE: the published ones, as rustdoc names them.
libraries() {
    (cd "$1" && cargo metadata --no-deps --format-version 1) |
        jq -r '.packages[] | select(.publish != [] and .name != "today") | .targets[] | select(.kind | index("lib")).name'
}

# describe WORKSPACE FOLDER: writes each library's interface to the folder, as rustdoc's JSON.
describe() (
    crates="$(libraries "$1")"
    # Only rustdoc may see this variable: build scripts watch it, and every dependency would be built again.
    printf '#!/bin/sh\nRUSTC_BOOTSTRAP=1 exec rustdoc "$@"\n' >"$work/rustdoc" && chmod +x "$work/rustdoc"
    # Cargo runs rustdoc again only if its HTML is missing.
    for crate in $crates; do rm -rf "$CARGO_TARGET_DIR/doc/$crate"{,.json}; done
    cd "$1"
    RUSTDOC="$work/rustdoc" \
        RUSTDOCFLAGS="-Z unstable-options --output-format json --document-private-items --document-hidden-items --cap-lints allow" \
        cargo doc --no-deps "${selection[@]}" "${@:3}"
    rm -rf "$2" "$2.part" && mkdir "$2.part"
    for crate in $crates; do mv "$CARGO_TARGET_DIR/doc/$crate.json" "$2.part"; done
    mv "$2.part" "$2"
)

# The one exception: a pallet's Call, Event and Error may gain variants, as may the runtime's enums
# that have one for each pallet. Those that the release lacks are taken out of today's JSON, so every
# other change to these enums still counts.
# shellcheck disable=SC2016
WITHOUT_NEW_FRAME_VARIANTS='
    def enums: .paths | to_entries[] | select(.value | .crate_id == 0 and .kind == "enum" and
        ((.path[1:] | join("::")) | IN("pallet::Call", "pallet::Event", "pallet::Error",
            "RuntimeCall", "RuntimeEvent", "RuntimeError", "RuntimeHoldReason"))) | { id: .key, name: .value.path[-1] };
    ($release[0] | .index as $items |
        [enums | { (.name): [$items[$items[.id].inner.enum.variants[] | tostring].name] }] | add) as $released |
    .index as $items |
    reduce enums as $enum (.;
        .index[$enum.id].inner.enum.variants |= map(select($items[tostring].name | IN($released[$enum.name][]?))))'

baseline="$work/api-$(rustc --version | cut -d ' ' -f 2)"
if [ ! -d "$baseline" ]; then
    beside_today "$work/libraries"
    describe "$work/libraries" "$baseline"
fi
describe "$root" "$work/api-today" --locked

status=0
for old in "$baseline"/*.json; do
    new="$work/api-today/${old##*/}"
    echo "Comparing $(basename "$old" .json) with release ${work##*/}" >&2
    [ -e "$new" ] || { echo "That library is no longer published." >&2 && status=1 && continue; }
    jq -c --slurpfile release "$old" "$WITHOUT_NEW_FRAME_VARIANTS" "$new" >"$work/compared.json"
    # From 0.1 to 0.2 is a major step to the tool, and would allow any break.
    "$checker" semver-checks --release-type minor --baseline-rustdoc "$old" --current-rustdoc "$work/compared.json" || status=1
done

# Given only JSON, the tool knows nothing of Cargo's features.
features() { jq -r '.packages[] | select(.publish != []) | "\(.name)/\(.features | keys[])"' | sort; }
released="$(cargo metadata --no-deps --format-version 1 --manifest-path "$source/Cargo.toml" | features)"
gone="$(comm -23 - <(features <<<"$today") <<<"$released")"
[ -z "$gone" ] || { printf 'These features are gone:\n%s\n' "$gone" >&2 && status=1; }

echo "Compiling the runtime of release ${work##*/} on today's pallets" >&2
beside_today "$work/runtime" "s|^members = .*|members = [\"runtime\"]|; s|path = \"\([^\"]*\)\"\(, version = \"[^\"]*\"\)\?|path = \"$root/\1\"|"
(cd "$work/runtime" && cargo check "${selection[@]}") || status=1
exit "$status"
