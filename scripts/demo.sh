#!/usr/bin/env bash
# One session on a real chain: 101 reads at once, 100 served, and an audit log that the paymaster paid for.
# Then, in a checkout, OpenAI's SDK calls a mock provider on loopback with a secret that it never sees, under a rule and a budget.
# It starts a chain of its own. Given a worker's URL, it uses that worker and the caller's AGENTKEYS_ settings.
set -euo pipefail

step() { printf '\n== %s\n' "$*"; }
show() { echo "\$ agentkeys $*" && agentkeys "$@"; }
fail() { echo "The demo failed: $*" >&2 && exit 1; }
balance() { agentkeys balance "$1" --json | jq -r .balance; }
total() { jq "[.[] | select(.action == \"$1\") | .count] | add // 0" rows.json; }

# The archive has this script beside the binaries, as agentkeys-demo.
here="$(dirname "$(realpath "$0")")"
[ ! -x "$here/agentkeys" ] || PATH="$here:$PATH"
for program in agentkeys curl jq perl; do
    command -v "$program" >/dev/null || fail "it needs $program, which is not on the PATH"
done
perl -Mbigint -e 1 2>/dev/null || fail "it needs Perl's standard modules, which Debian's package perl has"
examples="$here/../examples/javascript"
started=()
scratch=
finish() {
    [ ${#started[@]} = 0 ] || kill "${started[@]}" 2>/dev/null || true
    wait
    [ -z "$scratch" ] || rm -rf "$scratch"
}
trap finish EXIT

worker_url="${1:-}"
if [ -z "$worker_url" ]; then
    for name in "${!AGENTKEYS_@}"; do unset "$name"; done
    scratch="$(mktemp -d)"
    export AGENTKEYS_HOME="$scratch"
    cd "$AGENTKEYS_HOME"
    step "Starting a node, a worker and an auditor"
    agentkeys dev >dev.log 2>&1 &
    dev=$!
    started+=("$dev")
    until [ -f dev.json ]; do
        kill -0 "$dev" 2>/dev/null || fail "$(cat dev.log)"
        sleep 0.2
    done
    jq -r 'del(.version) | to_entries[] | "\(.key)  \(.value)"' dev.json
    worker_url="$(jq -r .worker_url dev.json)"
fi

step "The master, //Alice, stores a secret and grants a new agent a session"
agent="$(agentkeys key new agent --json 2>/dev/null | jq -r .address)"
printf 'sk-demo-%s' "$RANDOM" | show store open-router --key //Alice
pot="$(agentkeys paymaster status --json | jq -r .account)"
accounts=("$pot" //Alice //One "$agent")
# A new worker pays to declare itself and then to open its Merkle log, which must not count below.
for _ in $(seq 20); do
    if agentkeys audit log //One >/dev/null 2>&1; then break; fi
    sleep 0.5
done

# A token comes back every 600 ms. If the machine is too slow to ask 101 times within that, the
# 101st read is rightly served, and the demo says so and tries again with a new session.
for attempt in 1 2 3 4 5; do
    show session create --key //Alice --agent "$agent" --service open-router | tee session.txt
    session="$(awk '$1 == "session_id" { print $2 }' session.txt)"
    echo "Authorization: Bearer $(agentkeys token --key agent --session "$session")" >header
    before=()
    for account in "${accounts[@]}"; do before+=("$(balance "$account")"); done

    step "The agent makes 101 reads at once"
    curl --silent --no-progress-meter --noproxy '*' --parallel --parallel-immediate --parallel-max 101 --header @header \
        --write-out '%{http_code}\n' --output 'answer-#1' \
        "$worker_url/v1/credentials/open-router#[1-101]" >statuses
    served="$(grep -c 200 statuses || true)"
    refused="$(grep -c 429 statuses || true)"
    echo "$served served, $refused refused"
    [ "$served" != 101 ] && break
    echo "Attempt $attempt took longer than the 600 ms in which a token returns."
done
[ "$served/$refused" = 100/1 ] || fail "expected 100 served and 1 refused"
jq -c 'select(.code)' answer-*

step "The audit log, from finalized chain events"
for _ in $(seq 120); do
    agentkeys usage --session "$session" --json >rows.json 2>/dev/null
    [ "$(total rate_limit_exceeded)" = 0 ] || break
    sleep 0.5
done
show usage --session "$session" | sed '5,99d; 100i...'
echo "$(total read) reads and $(total rate_limit_exceeded) refusal are on chain"
[ "$(total read)/$(total rate_limit_exceeded)" = 100/1 ] || fail "the chain disagrees with the agent"

step "Who paid for it, in the smallest unit"
roles=(paymaster master worker agent)
for at in "${!accounts[@]}"; do
    # With 18 decimals, amounts outgrow the shell's integers.
    paid="$(perl -Mbigint -e "print ${before[at]} - $(balance "${accounts[at]}")")"
    printf '%-10s %s\n' "${roles[at]}" "$paid"
    (((paid > 0) == (at == 0))) || fail "only the paymaster should have paid"
done

if [ ! -d "$examples/node_modules/openai" ] || ! command -v agentkeys-mock-provider >/dev/null; then
    # A caller that brings its own worker is a check, and must not pass on half of the demo.
    [ $# = 0 ] || fail "the second half needs agentkeys-mock-provider, and \`npm ci\` in $examples"
    step "That was the first half"
    echo "In the second, OpenAI's SDK calls a mock provider with a key that it never sees. \`make demo\` runs both in a checkout."
    exit
fi

step "The master binds a key to a mock provider, and grants its use for one model, up to 5 dollars a day"
agentkeys-mock-provider >provider.json &
started+=("$!")
until [ -s provider.json ]; do
    kill -0 "$!" 2>/dev/null || fail "the mock provider did not start"
    sleep 0.1
done
jq -r .secret provider.json | show store openai --upstream "$(jq -r .url provider.json)/v1" --key //Alice
show prices set openai gpt-4o-mini --input 0.15 --output 0.60 --key //Alice
session="demo-$RANDOM"
show session create --key //Alice --agent "$agent" --name "$session" --use-only \
    --allow 'openai POST /chat/completions' --model 'gpt-4o-mini*' --budget 5/day

step "The agent cannot read the key, and OpenAI's SDK works without it"
if show read openai --key agent --session "$session" 2>&1; then fail "the agent read the key"; fi
(cd "$examples" && show run --key agent --session "$session" -- node openai.js gpt-4o-mini)

step "The rules keep it from a dearer model"
echo "Authorization: Bearer $(agentkeys token --key agent --session "$session")" >header
curl --silent --noproxy '*' --header @header --data '{"model": "o1-pro", "messages": []}' \
    "$worker_url/v1/use/openai/chat/completions" | jq -c . | tee refusal.json
[ "$(jq -r .code refusal.json)" = not_allowed ] || fail "the rules let it through"

step "What the chain counted, and what only the master sees"
for _ in $(seq 120); do
    agentkeys usage --session "$session" --json >rows.json 2>/dev/null
    [ "$(total use)" != 2 ] || break
    sleep 0.5
done
show usage --session "$session"
cost="$(jq '[.[] | select(.action == "use") | .cost] | add // 0' rows.json)"
spend="$(agentkeys usage --session "$session" --by session --json | jq -r '.[0].spend')"
show calls --session "$session" --verify --key //Alice
echo "$(total use) calls that cost $cost tokens and \$$spend are on chain"
[ "$cost/$spend" = 200/0.000111 ] || fail "the chain disagrees with the provider"
