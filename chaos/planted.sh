#!/bin/bash
# Shows that the checker can fail: plants each of the engine's known bugs in turn, and counts the fuzz runs that it
# takes to catch it. The bugs are compiled only here, into target/planted. Exits 1 if one gets away.
#
#   chaos/planted.sh [RUNS]
set -euo pipefail

# Cargo calls this script back in place of rustc, for the project's own crates only.
if [[ -n ${HOLDFAST_PLANTING:-} ]]; then
    exec "$@" --cfg holdfast_planted
fi

script=$(realpath "$0")
cd "$(dirname "$script")/.."
HOLDFAST_PLANTING=1 RUSTC_WORKSPACE_WRAPPER=$script cargo build --quiet -p holdfast --target-dir target/planted

declare -i runs=${1:-1000} missed=0
mapfile -t bugs < <(grep -rhoP 'planted\("\K[a-z-]+' crates/{cluster,pool}/src | sort -u)
cd target/planted
# With no bug planted, the same runs must pass.
fuzz=(debug/holdfast chaos fuzz --seed 1 --runs "$runs" --family)
HOLDFAST_PLANTED=none "${fuzz[@]}" long-faults
HOLDFAST_PLANTED=none "${fuzz[@]}" replication
for bug in "${bugs[@]}"; do
    family=long-faults
    [[ $bug == lost-trim ]] && family=replication
    verdict=$(HOLDFAST_PLANTED=$bug "${fuzz[@]}" $family 2>/dev/null || true)
    if [[ $verdict =~ FAIL\ +run\ ([0-9]+),\ seed\ [0-9]+:\ ([^$'\n']*) ]]; then
        printf '%-20s caught in run %4d: %.100s\n' "$bug" "${BASH_REMATCH[1]}" "${BASH_REMATCH[2]}"
    else
        printf '%-20s not caught in %d runs\n' "$bug" "$runs"
        missed=1
    fi
done
exit $missed
