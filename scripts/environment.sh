# Sourced by the other scripts. `enter NAME [EXTRAS]` makes .venv-NAME from the pinned versions,
# if it is missing or they changed, and puts it first on PATH.

root=$(cd "$(dirname "$0")/.." && pwd)

# Without cached bytecode, every daemon and command would compile the package again.
unset PYTHONDONTWRITEBYTECODE

find_python() {
    for candidate in ${PYTHON:-python3 python3.14 python3.13 python3.12 python3.11}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "error: Python 3.11 or newer is needed; name one with PYTHON=/path/to/python" >&2
    exit 1
}

enter() {
    venv="$root/.venv-$1"
    pins="$root/scripts/constraints.txt"
    wanted=$({ echo "$root ${PYTHON:-}"; cat "$root/pyproject.toml" "$pins"; } | cksum)
    if [ "$(cat "$venv/installed" 2>/dev/null)" != "$wanted" ]; then
        python=$(find_python)
        echo "Installing into $venv ..." >&2
        "$python" -m venv --clear "$venv"
        if ! "$venv/bin/python" -m pip install --disable-pip-version-check --constraint "$pins" \
            --editable "$root${2:+[$2]}" >"$venv/install.log" 2>&1; then
            tail -n 20 "$venv/install.log" >&2
            exit 1
        fi
        echo "$wanted" >"$venv/installed"
    fi
    # Debian keeps mosquitto and nft in /usr/sbin.
    export PATH="$venv/bin:$PATH"
    [ "$1" = demo ] || export PATH="$PATH:/usr/sbin"
}
