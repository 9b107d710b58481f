#!/usr/bin/env bash
# Compiles the programs, then runs the tests with every lab on the Tofino model.
# Needs root, and open-p4studio installed at $SDE_INSTALL: https://github.com/p4lang/open-p4studio
# Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."

fail() {
    echo "ci/model.sh: $*" >&2
    exit 1
}

[[ -n ${SDE_INSTALL:-} ]] || fail "set SDE_INSTALL to the install directory of open-p4studio."
for program in tofino-model bf_switchd; do
    [[ -x $SDE_INSTALL/bin/$program ]] || fail "there is no $SDE_INSTALL/bin/$program."
done
((EUID == 0)) || fail "the model and its driver need root."

make setup
export PATH=$SDE_INSTALL/bin:$PATH
make tofino

# Upstream reserves 196 huge pages for one driver. There is room for two labs of five switches.
before=$(</proc/sys/vm/nr_hugepages)
trap 'echo "$before" >/proc/sys/vm/nr_hugepages' EXIT
echo $((before + 10 * 196)) >/proc/sys/vm/nr_hugepages

# This fails, where a test would only skip, if the model does not come up.
.venv/bin/distcache lab run --engine model -- true
DISTCACHE_TEST_ENGINE=model .venv/bin/pytest --timeout 1800 "$@"
