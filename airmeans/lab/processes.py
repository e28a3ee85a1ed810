"""Child processes that are told when their parent is gone."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from common.errors import AirmeansError

_GRACE_S = 10.0
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_SWEEPER = "import shutil, sys; sys.stdin.read(); shutil.rmtree(sys.argv[1], ignore_errors=True)"


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """It may hold a user's points, so a small process removes it if this one is killed."""
    with contextlib.ExitStack() as last, tempfile.TemporaryDirectory(prefix="airmeans-") as path:
        command = [sys.executable, "-I", "-S", "-c", _SWEEPER, path]
        sweeper = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
        last.enter_context(sweeper)
        last.callback(sweeper.kill)
        yield Path(path)


class Child:
    """An airmeans command. It stops when its stdin closes, even if the parent is killed."""

    def __init__(self, title: str, arguments: list[str], log: Path, *, talks: bool = False) -> None:
        self.title, self.arguments, self.log = title, arguments, log
        with log.open("wb") as errors:
            self.process = subprocess.Popen(
                # -P keeps the user's own files off the import path.
                [sys.executable, "-P", "-m", "airmeans", *arguments, "--follow-parent"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE if talks else subprocess.DEVNULL,
                stderr=errors,
                env=os.environ | _ONE_THREAD,
                start_new_session=True,  # Ctrl-C is the parent's to handle, in the right order
            )

    def first_line(self) -> str:
        """Of one that talks."""
        assert self.process.stdout is not None
        if not (line := self.process.stdout.readline().decode().strip()):
            self.process.wait()
            raise AirmeansError(self.last_words())
        return line

    def last_words(self) -> str:
        text, status = self.log.read_text(errors="replace"), self.process.poll() or 0
        _, error, rest = text.rpartition("error: ")
        was_told_to = status == -signal.SIGKILL or status > 128  # so its log has no cause
        lines = rest.splitlines() if error else [] if was_told_to else text.splitlines()[-3:]
        said = "\n".join(line.strip() for line in lines)
        return f"{self.title} ended with status {status}.\n{said}".strip()


def stop_all(children: list[Child]) -> None:
    """Ask first, so that radios are muted; kill what will not go."""
    for child in children:
        assert child.process.stdin is not None
        child.process.stdin.close()
    end_s = time.monotonic() + _GRACE_S
    try:
        for child in children:
            child.process.wait(max(end_s - time.monotonic(), 0))
    except subprocess.TimeoutExpired:
        pass
    finally:
        for child in children:
            child.process.kill()
            child.process.wait()
            if child.process.stdout:
                child.process.stdout.close()
