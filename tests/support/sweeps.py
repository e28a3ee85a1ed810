"""Start sweeps and Dask programs as users do, and read what they leave."""

import contextlib
import csv
import os
import signal
import subprocess
import sys
import time

import psutil

from airmeans.cli import main


def sweep(*arguments):
    return main(["sweep", *map(str, arguments)])


def table(folder, name="results.csv"):
    with (folder / name).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def finished(folder):
    """When each finished run's file was written."""
    return {file.name: file.stat().st_mtime_ns for file in (folder / "finished").glob("*.json")}


def wait_until(condition, timeout_s=120):
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.02)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextlib.contextmanager
def program(module, *arguments, **options):
    """`python -m module`, in a process group of its own that ends with the block."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, start_new_session=True, **options
    ) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def line_with(process, text):
    for line in process.stderr:
        if text in line:
            return line
    raise AssertionError(f"The program ended without saying {text!r}.")
