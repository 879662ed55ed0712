#!/usr/bin/env bash
# Four validators and two workers on loopback, until interrupted. Its state goes when it stops.
set -euo pipefail

for name in "${!AGENTKEYS_@}"; do unset "$name"; done
AGENTKEYS_HOME="$(mktemp -d)"
export AGENTKEYS_HOME
cd "$AGENTKEYS_HOME"
base="${TESTNET_PORT:-9950}"
pids=()
trap 'kill "${pids[@]}" 2>/dev/null || true; wait; rm -rf "$AGENTKEYS_HOME"' EXIT

# await COMMAND...: repeats it for up to two minutes, until it succeeds.
await() {
    for _ in $(seq 240); do
        "$@" >/dev/null 2>&1 && return
        sleep 0.5
    done
    tail -n 5 ./*.log >&2
    echo "The test network did not start. If its ports are taken, set TESTNET_PORT." >&2
    exit 1
}

validators=(alice bob charlie dave)
first="$(printf '%064x' 1 | agentkeys-node key inspect-node-key)"
nodes=""
for at in "${!validators[@]}"; do
    name="${validators[at]}"
    agentkeys-node --chain local "--$name" --base-path "$name" --node-key "$(printf '%064x' $((at + 1)))" \
        --listen-addr "/ip4/127.0.0.1/tcp/$((base + 10 + at))" --rpc-port $((base + at)) \
        --bootnodes "/ip4/127.0.0.1/tcp/$((base + 10))/p2p/$first" \
        --state-pruning archive --no-mdns --no-telemetry --no-prometheus >"$name.log" 2>&1 &
    pids+=($!)
    nodes+="\"ws://127.0.0.1:$((base + at))\", "
    echo "validator $name: ws://127.0.0.1:$((base + at)), process $!"
done

export AGENTKEYS_NODE="ws://127.0.0.1:$base"
await agentkeys paymaster status
port=$((base + 20))
for name in One Two; do
    agentkeys registry add "//$name" --url "http://127.0.0.1:$port" --key //Alice
    printf 'key = "//%s"\n[worker]\nnodes = [%s]\nlisten = "127.0.0.1:%s"\ndata_dir = "%s"\n' \
        "$name" "$nodes" "$port" "$name" >"$name.toml"
    env -u AGENTKEYS_NODE agentkeys worker "$name.toml" >"$name.log" 2>&1 &
    pids+=($!)
    await curl --fail --noproxy '*' "http://127.0.0.1:$port/healthz"
    echo "worker //$name: http://127.0.0.1:$port, process $!"
    port=$((port + 1))
done

echo "Ready; the logs are in $AGENTKEYS_HOME. In another shell: export AGENTKEYS_NODE=$AGENTKEYS_NODE"
wait
