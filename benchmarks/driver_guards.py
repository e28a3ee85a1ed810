"""Remove each guard of the drivers in a scratch copy, and check that its test then fails.

Needs libiio and UHD. Usage: python benchmarks/driver_guards.py [WORDS OF A TRAP OR OF A FILE]
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = ("airmeans", "common", "edge_node", "edge_server", "hardware", "examples", "tests")
TESTS_FAILED = 1  # pytest's exit status; a broken import gives another


def guards() -> Iterator[tuple[str, str, str, list[str]]]:
    table = yaml.safe_load(Path(__file__).with_suffix(".yaml").read_text())
    for test_file, sources in table.items():
        for source, traps in sources.items():
            for trap, change in traps.items():
                yield test_file, source, trap, change


def run_tests(copy: Path, test_files: set[str], selection: str) -> int:
    paths = [f"tests/{name}" for name in sorted(test_files)]
    command = [sys.executable, "-m", "pytest", "-xq", "--require-drivers", "-k", selection, *paths]
    # A cached module would hide a change that keeps the file's size and second.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1", "PYTHONPATH": str(copy)}
    return subprocess.run(command, cwd=copy, env=environment, capture_output=True).returncode


def main(words: str) -> int:
    chosen = [guard for guard in guards() if any(words in part for part in guard[:3])]
    if not chosen:
        sys.exit(f"No trap or file has the words {words!r}.")
    caught = 0
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        shutil.copy(ROOT / "pyproject.toml", copy)
        for name in FOLDERS:
            shutil.copytree(ROOT / name, copy / name, ignore=lambda *_: ["__pycache__"])
        every_test = " or ".join(guard[3][2] for guard in chosen)
        if run_tests(copy, {guard[0] for guard in chosen}, every_test):
            sys.exit("The tests fail with every guard in place.")
        for test_file, source, trap, (guard, without, test) in chosen:
            path = copy / source
            text = path.read_text()
            if text.count(guard) != 1:
                verdict = "not found"
            else:
                path.write_text(text.replace(guard, without))
                failed = run_tests(copy, {test_file}, test) == TESTS_FAILED
                path.write_text(text)
                verdict = "caught" if failed else "MISSED"
            caught += verdict == "caught"
            print(f"{verdict:<10}{source:<34}{trap}", flush=True)
    print(f"{caught} of {len(chosen)} removed guards made their test fail.")
    return caught != len(chosen)


if __name__ == "__main__":
    sys.exit(main(" ".join(sys.argv[1:])))
