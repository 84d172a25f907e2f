# Sourced by the other scripts: `use_environment EXTRAS` makes .venv, installs jaxde into it with
# those extras unless that is done already, and puts it first on the PATH.
#
# With WITH_JAX=oldest or WITH_JAX=newest, it makes build/venv-oldest or build/venv-newest instead,
# with the oldest JAX that pyproject.toml allows or the newest that there is.

project=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# Prints the first interpreter that is Python 3.$1 or newer, among the names that follow.
find_python() {
    local minor=$1 name candidate pyenv
    pyenv=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-${HOME:-}/.pyenv}")
    shift
    for name in ${PYTHON:-"$@"}; do
        # pyenv keeps the versions that are not selected off the PATH.
        for candidate in "$name" "$pyenv"/versions/*/bin/"$name"; do
            if "$candidate" -c "import sys; sys.exit(sys.version_info < (3, $minor))" 2>/dev/null; then
                echo "$candidate"
                return
            fi
        done
    done
    echo "This needs Python 3.$minor or newer. Install it, or name it in PYTHON." >&2
    return 1
}

use_environment() {
    local venv="$project/.venv" pins=() python oldest
    local wanted=(11 python3 python python3.14 python3.13 python3.12 python3.11)
    case ${WITH_JAX:-} in
        "") ;;
        oldest)
            oldest=$(sed -n 's/^ *"jax>=\([0-9.]*\)",$/\1/p' "$project/pyproject.toml")
            venv="$project/build/venv-oldest" pins=("jax==$oldest" "jaxlib==$oldest")
            ;;
        newest)
            venv="$project/build/venv-newest" pins=(--upgrade "jax>=0.12" jaxlib)
            wanted=(12 python3.13 python3.12 python3.14 python3 python)
            ;;
        *)
            echo "WITH_JAX is oldest or newest, not $WITH_JAX." >&2
            return 1
            ;;
    esac
    if [ ! -x "$venv/bin/pip" ]; then
        python=$(find_python "${wanted[@]}")
        "$python" -m venv "$venv"
    fi
    local installed="$venv/installed-$1.toml"
    if ! cmp -s "$project/pyproject.toml" "$installed"; then
        echo "Installing jaxde[$1] into ${venv#"$project/"} ..." >&2
        "$venv/bin/python" -m pip install --quiet --editable "$project[$1]" ${pins[@]+"${pins[@]}"}
        cp "$project/pyproject.toml" "$installed"
    fi
    export PATH="$venv/bin:$PATH"
    cd "$project"
}
