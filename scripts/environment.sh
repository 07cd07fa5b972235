# Sourced by the other scripts, with $root set. `prepare EXTRAS` makes the environment and sets $bin.
# NCSIM_VENV names another folder for it than .venv, and PYTHON another interpreter.

new_environment() {
    found=
    for candidate in ${PYTHON:-python3 python3.13 python3.12 python3.11 python}; do
        if "$candidate" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' 2>/dev/null; then
            found=$candidate
            break
        fi
    done
    if [ -z "$found" ]; then
        echo "ncsim needs Python 3.11, 3.12 or 3.13: install one, or name it in PYTHON." >&2
        exit 2
    fi
    "$found" -m venv "$1"
}

prepare() {
    venv=${NCSIM_VENV:-$root/.venv}
    bin=$venv/bin
    if [ ! -x "$bin/pip" ]; then
        new_environment "$venv"
    fi
    stamp=$venv/installed-$({ echo "$root $1"; cat "$root/pyproject.toml" "$root/constraints.txt"; } | cksum | cut -d ' ' -f 1)
    if [ ! -e "$stamp" ]; then
        echo "Installing ncsim into $venv. This takes a few minutes, once." >&2
        if ! "$bin/python" -m pip install -c "$root/constraints.txt" -e "$root[$1]" >"$venv/install.log" 2>&1; then
            tail -n 30 "$venv/install.log" >&2
            exit 1
        fi
        : >"$stamp"
    fi
}
