#!/bin/sh
# Deploy stack.yml, or update it. Options go to `docker stack deploy`.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
stack=${STACK:-edgecdn}

fail() {
  echo "error: $*" >&2
  exit 2
}

SCENARIO_FILE=${SCENARIO_FILE:-$here/scenario/scenario.toml}
[ -f "$SCENARIO_FILE" ] || fail "SCENARIO_FILE: there is no file $SCENARIO_FILE"
[ -n "${NODE_ADDRESS:-}" ] || fail "set NODE_ADDRESS to how viewers reach a node, like '{{.Node.Hostname}}'"
case $SCENARIO_FILE in /*) ;; *) SCENARIO_FILE=$PWD/$SCENARIO_FILE ;; esac

# Swarm cannot change a config, so each edition of the scenario gets a name of its own.
SCENARIO_CONFIG=${stack}_scenario_$(cksum <"$SCENARIO_FILE" | tr ' ' -)

# A volume stays on its node, and Swarm gives a task that moves an empty one without a word.
# A label holds Redis to one node. Like the volume, it outlasts `docker stack rm`.
HOME_LABEL=$stack-home
homes=$(docker node ls --quiet --filter "node.label=$HOME_LABEL=true")
case $(($(echo "$homes" | wc -w))) in
0)
  task=$(docker service ps --quiet --filter desired-state=running "${stack}_redis" 2>/dev/null || true)
  home=${task:+$(docker inspect --format '{{.NodeID}}' "$task")}
  docker node update --label-add "$HOME_LABEL=true" \
    "${home:-$(docker info --format '{{.Swarm.NodeID}}')}" >/dev/null
  ;;
1) ;;
*) fail "several nodes have the label $HOME_LABEL; leave it on the one with Redis's volume" ;;
esac

export SCENARIO_FILE SCENARIO_CONFIG HOME_LABEL
exec docker stack deploy --compose-file "$here/stack.yml" "$@" "$stack"
