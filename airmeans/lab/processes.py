"""Child processes that are told when their parent is gone."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

_GRACE_S = 10.0
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Child:
    title: str
    process: subprocess.Popen[bytes]
    log: Path
    arguments: list[str]

    @classmethod
    def start(cls, title: str, arguments: list[str], log: Path, *, talks: bool = False) -> "Child":
        """Run an airmeans command. It stops when its stdin closes, even if the parent is killed."""
        with log.open("wb") as errors:
            process = subprocess.Popen(
                # -P keeps the user's own files off the import path.
                [sys.executable, "-P", "-m", "airmeans", *arguments, "--follow-parent"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE if talks else subprocess.DEVNULL,
                stderr=errors,
                env=os.environ | _ONE_THREAD,
                start_new_session=True,  # Ctrl-C is the parent's to handle, in the right order
            )
        return cls(title, process, log, arguments)

    def last_words(self) -> str:
        text = self.log.read_text(errors="replace")
        _, error, rest = text.rpartition("error: ")
        lines = rest.splitlines() if error else text.splitlines()[-3:]
        said = "\n".join(line.strip() for line in lines)
        return f"{self.title} ended with status {self.process.poll()}.\n{said}".strip()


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
