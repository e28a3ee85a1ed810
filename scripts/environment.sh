# Sourced by ./run and ./test: installs the project, with the extras in $1, into .venv.
home=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$home/.venv
if [ ! "$venv/installed-$1" -nt "$home/pyproject.toml" ]; then
  echo "Installing airmeans into $venv (once)..." >&2
  [ -x "$venv/bin/pip" ] || "${PYTHON:-python3}" -m venv "$venv"
  "$venv/bin/pip" install --quiet --editable "$home[$1]" >&2
  touch "$venv/installed-$1"
fi
