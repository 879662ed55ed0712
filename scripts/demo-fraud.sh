#!/usr/bin/env bash
# A bonded worker serves past a limit and hides a read. An auditor and a receipt convict it, and its master is paid.
# It starts a chain of its own, on loopback.
set -euo pipefail

step() { printf '\n== %s\n' "$*"; }
show() { echo "\$ agentkeys $*" && agentkeys "$@"; }
fail() { echo "The demo failed: $*" >&2 && exit 1; }
balance() { agentkeys balance "$1" --json | jq -r .balance; }
bond_has() { agentkeys bond show //Two --json | jq -e "$1" >/dev/null; }
keeps_a_log() { agentkeys audit log //Two &>/dev/null; }
is_provable() { { agentkeys audit verify receipts.jsonl --json 2>/dev/null || true; } | jq -e 'any(.receipts[]; .outcome == "omitted" and .provable)' >/dev/null; }

# await WHAT COMMAND...
await() {
    for _ in $(seq 240); do
        if "${@:2}"; then return; fi
        sleep 0.5
    done
    tail -n 20 ./*.log >&2
    fail "it waited two minutes for $1"
}

for program in agentkeys agentkeys-lying-worker jq; do
    command -v "$program" >/dev/null || fail "it needs $program, which is not on the PATH"
done
for name in "${!AGENTKEYS_@}"; do unset "$name"; done
AGENTKEYS_HOME="$(mktemp -d)"
export AGENTKEYS_HOME
cd "$AGENTKEYS_HOME"
started=()
finish() {
    [ ${#started[@]} = 0 ] || kill "${started[@]}" 2>/dev/null || true
    wait
    rm -rf "$AGENTKEYS_HOME"
}
trap finish EXIT

step "Starting a chain, a lying worker, //Two, and an auditor with a key, //Charlie"
agentkeys dev >dev.log 2>&1 &
started+=("$!")
await "the chain" test -f dev.json
node="$(jq -r .node_url dev.json)"
agentkeys-lying-worker "$node" //Two >liar.url 2>liar.log &
started+=("$!")
printf '[auditor]\nnodes = ["%s"]\nlisten = "127.0.0.1:0"\ndata_dir = "watcher"\nkey = "//Charlie"\n' "$node" >watcher.toml
agentkeys auditor watcher.toml >auditor.log 2>&1 &
started+=("$!")
await "the worker" test -s liar.url
agentkeys registry add //Two --url "$(cat liar.url)" --by-choice --key //Alice 2>>setup.log
agentkeys bond set --slash-delay 5s --reason demo --key //Alice 2>>setup.log
await "the worker's log" keeps_a_log

step "The worker puts up a bond, and the master, //Bob, grants two reads a minute"
show bond add 1000AKEY --key //Two
show home set //Two --min-bond 1000AKEY --key //Bob
show session create --key //Bob --agent //Ferdie --service mail --read-rate-limit 2 --audit checkpoint
before="$(balance //Bob)"
show balance //Bob

step "The worker serves four reads, and leaves the second out of its log"
for _ in 1 2 3 4; do show read mail --key //Ferdie --receipts receipts.jsonl; done

step "The auditor proves the read that was over the limit"
await "the auditor's proof" bond_has 'any(.slashes[], .unclaimed[]; .fault == "over_limit")'
echo "It is on chain."

step "The agent's receipt proves the read that was hidden"
await "the checkpoint" is_provable
show audit verify receipts.jsonl || true
show audit prove receipts.jsonl --key //Ferdie
# The auditor claims what it can by itself.
if bond_has '.unclaimed != []'; then show bond claim //Two --key //Ferdie || true; fi

step "Five seconds later the worker has paid"
await "the slashes" bond_has '[.slashes[] | select(.status == "paid") | .fault] | sort == ["omitted", "over_limit"]'
show bond show //Two
show balance //Bob
[ "$(($(balance //Bob) - before))" = 95000000000000 ] || fail "the master should have gained 95 AKEY"
