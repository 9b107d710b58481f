#!/usr/bin/env bash
# Installs the Debian packages that are missing, makes .venv and builds the C modules.
# A second run does nothing.
# Usage: ci/setup.sh lab|all   ("lab" leaves out the packages that only tests need)
set -euo pipefail
cd "$(dirname "$0")/.."

scope=${1:-all}
PATH=$PATH:/usr/sbin:/sbin
# These packages enable a service of the same job, which neither the lab nor the tests use.
declare -A services=([redis-server]=redis-server [etcd-server]=etcd [prometheus]=prometheus [openssh-server]=ssh [memcached]=memcached [nutcracker]=nutcracker [prometheus-redis-exporter]=prometheus-redis-exporter)

say() { echo "setup: $*" >&2; }

wanted_packages() {
    local stop=''
    [[ $scope == lab ]] && stop='/^# Only the tests/q;'
    sed -e "${stop}s/#.*//" ci/packages.txt | grep -v '^#' | xargs -n1
}

is_installed() {
    # Node.js often comes from elsewhere than Debian, whose packages then conflict with it.
    [[ $1 =~ ^(npm|nodejs)$ ]] && command -v npm >/dev/null && return
    dpkg-query -W -f='${db:Status-Status}\n' "$1" 2>/dev/null | grep -x installed >/dev/null
}

install_packages() {
    local package missing=() as_root=() status=0
    if ! command -v dpkg-query >/dev/null; then
        say "this is not Debian. Make sure that you have the like of: $(wanted_packages | xargs)"
        return
    fi
    for package in $(wanted_packages); do
        is_installed "$package" || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    say "missing Debian packages: ${missing[*]}"
    if ((EUID)); then
        as_root=(sudo)
        if ! command -v sudo >/dev/null || ! { sudo -n true 2>/dev/null || { [[ -t 0 ]] && sudo -v; }; }; then
            say "going on without them. To install them, as root: apt-get install ${missing[*]}"
            return
        fi
    fi
    local apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive
        apt-get -qq -o DPkg::Lock::Timeout=300)
    "${apt[@]}" update || say "apt-get update failed; trying with the lists that are there"
    "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >/dev/null || status=$?
    for package in "${missing[@]}"; do
        if [[ -v services[$package] ]] && is_installed "$package"; then
            "${as_root[@]}" service "${services[$package]}" stop &>/dev/null || true
            "${as_root[@]}" update-rc.d "${services[$package]}" disable &>/dev/null || true
        fi
    done
    if ((status)); then
        say "apt-get could not install: ${missing[*]}"
        exit "$status"
    fi
}

find_python() {
    local python
    for python in ${PYTHON:-python3 /usr/bin/python3 python3.13 python3.12 python3.11}; do
        if "$python" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$python"
            return
        fi
    done
    say "found no Python 3.11 or later with venv. Install python3-venv, or set PYTHON."
    return 1
}

make_venv() {
    local stamp=.venv/.setup-stamp wanted python
    wanted=$({ pwd -P; cat requirements.lock pyproject.toml; } | sha256sum)
    # Its scripts name their interpreter by its full path, so a copied or moved one is of no use.
    if ! .venv/bin/python -c 'import pip' 2>/dev/null || ! grep -qsF -e "$PWD/.venv" -e "$(pwd -P)/.venv" .venv/bin/activate; then
        python=$(find_python)
        say "making .venv"
        "$python" -m venv --clear .venv
    elif [[ -x .venv/bin/distcache && $(cat "$stamp" 2>/dev/null) == "$wanted" ]]; then
        return
    fi
    say "installing the Python packages"
    .venv/bin/python -m pip install --quiet --disable-pip-version-check \
        --constraint requirements.lock --editable '.[dev]'
    # A lab starts some twenty interpreters, and with PYTHONDONTWRITEBYTECODE each would compile.
    .venv/bin/python -m compileall -q ./*/distcache*/ >/dev/null || true
    echo "$wanted" >"$stamp"
}

# Debian has no Valkey 9, whose hashes have fields that expire. Its tests skip without one.
install_valkey() {
    [[ $scope == all && ! -x build/valkey/bin/valkey-server ]] && command -v micromamba >/dev/null || return 0
    say "installing Valkey from conda-forge"
    micromamba create --yes --quiet --prefix "$PWD/build/valkey" --override-channels \
        --channel conda-forge valkey-server=9.1.0 >/dev/null || say "going on without Valkey"
}

# Two runs in one checkout take turns. The lock is not handed to what they start.
if [[ -z ${DISTCACHE_SETUP_LOCKED:-} ]] && command -v flock >/dev/null; then
    DISTCACHE_SETUP_LOCKED=1 exec flock --close ci/packages.txt ci/setup.sh "$scope"
fi
install_packages
make_venv
install_valkey
.venv/bin/python ci/native.py --if-changed
