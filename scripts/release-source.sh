#!/usr/bin/env bash
# release-source.sh VERSION FOLDER: unpacks the commit that Cargo.toml names for a release.
set -euo pipefail
folder="$(realpath -m "$2")"
cd "$(dirname "$0")/.."

fail() { printf '%s\n' "$@" >&2 && exit 1; }
has_commit() { git cat-file -e "$commit^{commit}" 2>/dev/null; }

commit="$(cargo metadata --no-deps --format-version 1 | jq -r --arg version "$1" '.metadata.releases[$version] // ""')"
[ -n "$commit" ] || fail "Cargo.toml names no commit for release $1 under [workspace.metadata.releases]."
has_commit || { git fetch --quiet origin "$commit" && has_commit; } ||
    fail "Release $1 is commit $commit, which is not in this copy of the repository and could not be fetched." \
        "Run \`git fetch --unshallow\`, or use a full clone."

# Make takes a folder that exists to be whole.
rm -rf "$folder.part" && mkdir -p "$folder.part"
git archive "$commit" | tar --extract --directory "$folder.part"
mv --no-target-directory "$folder.part" "$folder"
