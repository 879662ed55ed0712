#!/usr/bin/env bash
# check-shares.sh WORKER_URL: on a chain with no trust graph, throw-away masters spend only their
# share of the daily cap. A part of parachain.sh, where //Alice has been a master for over a day.
set -euo pipefail
council="$(realpath "$(dirname "$0")/../examples/parachain/council.js")"
worker_url="$1"
cd "$AGENTKEYS_HOME"

# 0.04 tokens a day, of which new masters get a tenth: about 150 records.
cap=40000000000000000
share=$((cap / 10))

fail() { echo "The shares failed: $*" >&2 && exit 1; }
spent() { agentkeys paymaster status --json | jq -r .spent_today; }
balance() { agentkeys balance "$1" --json | jq -r .balance; }
settle() {
    for _ in $(seq 120); do
        [ "$(curl --silent "$worker_url/healthz" | jq .outbox)" != 0 ] || return 0
        sleep 1
    done
    fail "the worker's records did not land"
}

# throw_away NAME FUNDER: a new master with a secret and a session of its own, and its token.
throw_away() {
    local address
    address="$(agentkeys key new "$1" --json | jq -r .address)"
    agentkeys transfer "$address" 1_000_000_000_000_000_000 --key "$2"
    agentkeys session create --key "$1" --agent "$address" --service junk --read-rate-limit 10000 --json >"$1.json"
    echo junk | agentkeys store junk --key "$1"
    echo "Authorization: Bearer $(agentkeys token --key "$1" --session "$(jq -r .session_id "$1.json")")" >"$1.header"
}

# The day's spending starts again at midnight, UTC.
left=$((86400 - $(date +%s) % 86400))
if ((left < 600)); then sleep $((left + 12)); fi

throw_away first //Charlie 2>first.log &
first=$!
throw_away second //Two 2>second.log &
second=$!
node "$council" "$(agentkeys paymaster set --daily-cap "$cap" --isolated-share 10 --reason "a small cap" --call-data)"
wait "$first"
wait "$second"

settle
before="$(spent)"
start="$(balance //One)"
for name in first second; do
    for ((served = 0; ; served++)); do
        code="$(curl --silent --header "@$name.header" "$worker_url/v1/credentials/junk" | jq -r '.code // "served"')"
        [ "$code" = served ] || break
        ((served < 2000)) || fail "the $name throw-away master is never refused"
    done
    echo "The $name throw-away master was served $served times, and then got $code."
    [ "$code" = audit_budget_exhausted ] || fail "expected audit_budget_exhausted"
done
settle
taken=$(($(spent) - before))
funds="$(balance //One)"
echo "They took $taken of a share of $share and a cap of $cap. The worker paid $(perl -Mbigint -e "print $start - $funds")."
((taken > share / 2 && taken <= share)) || fail "they should have taken their share and no more"

[ "$(agentkeys read open-router --key //Bob --sync-audit)" ] || fail "//Alice's agent is not served"
sponsored=$(($(spent) - before - taken))
echo "//Alice's agent is still served, and the paymaster paid $sponsored for it."
((sponsored > 0)) || fail "the paymaster did not pay"
[ "$(balance //One)" = "$funds" ] || fail "the worker paid"
