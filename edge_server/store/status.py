"""What a run says of itself while it lives, and as it ends. Every screen shows this."""

import collections
import contextlib
import logging
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal, get_args

import msgspec
from msgspec.structs import replace

from common.errors import AirmeansError, log_text, logging_to, plain
from common.jobs.file_names import STATUS
from common.signals import Stopped
from common.storage import encode_json, read_json, write_text
from common.wording import counted, natural_key
from edge_server.store.run_folder import RunFolder

FORMAT_VERSION = 1
SAVE_EVERY_S = 0.5  # also of the checkpoint
ON_AIR = "on air"
_IDLE_AFTER_S, _KILLED_AFTER_S, _SILENT_AFTER_S = 2.0, 1.5, 5.0
_MOST_WARNINGS = 20
LivePhase = Literal["starting", "calibrating", "running", "waiting", "idle", "finishing"]
LastPhase = Literal["ended", "stopped", "failed", "killed", "silent"]  # a reader tells the last two


class NodeStatus(msgspec.Struct, frozen=True):
    name: str
    state: str
    power_db: float | None = None
    offset_ppm: float | None = None
    is_troubled: bool = False


class LinkStatus(msgspec.Struct, frozen=True):
    """Worked out anew each time, so that nothing in it can be out of date."""

    nodes: list[NodeStatus] = []
    troubles: list[str] = []  # each with its cure
    is_waiting: bool = False  # for the first of those to end
    sharing: str = ""  # how devices share the radios, if they do


class Status(msgspec.Struct):
    format_version: int = FORMAT_VERSION
    command: str = ""
    plugins: list[str] | None = None  # as the command named them; None for a script
    job: str = ""
    phase: LivePhase | LastPhase = "starting"
    failure: str = ""
    job_trouble: str = ""
    round: int = 0
    devices: int = 0  # that took part in it
    latest: dict[str, float | None] = {}  # by curve
    link: LinkStatus = LinkStatus()
    warnings: list[str] = []  # that hold for as long as it runs
    # In seconds since 1970.
    began_at: float = 0.0
    written_at: float = 0.0
    idle_since: float | None = None
    host: str = ""
    process: int = 0

    @property
    def is_live(self) -> bool:
        return self.phase not in get_args(LastPhase)

    @property
    def is_preparing(self) -> bool:
        return self.phase in ("starting", "calibrating")

    def as_of_now(self, link: LinkStatus) -> "Status":
        now, phase = time.time(), self.phase
        if phase == "running" and link.is_waiting:
            phase = "waiting"
        elif phase == "running" and now - (self.idle_since or now) > _IDLE_AFTER_S:
            phase = "idle"
        return replace(self, phase=phase, link=link, written_at=now)

    def troubles(self) -> list[str]:
        """What is wrong now, or was at the end. Beside a failure, the rest are its symptoms."""
        troubles = [self.failure] if self.failure else [*self.link.troubles, self.job_trouble]
        return [plain(text.replace("\n", " ")) for text in troubles if text]

    def nodes(self) -> list[NodeStatus]:
        """Troubled ones first. Between sums, and after them, none is on the air."""
        last = "not known" if self.phase == "silent" else "off the air"
        states = dict.fromkeys((ON_AIR, "joined"), last)
        if self.is_live:
            states = {} if self.phase == "running" else {ON_AIR: "muted"}
        nodes = [replace(x, state=states.get(x.state, x.state)) for x in self.link.nodes]
        return sorted(nodes, key=lambda node: (not node.is_troubled, natural_key(node.name)))

    def node_count(self) -> str:
        states = collections.Counter(node.state for node in self.nodes())
        each = ", ".join(f"{count} {state}" for state, count in states.items())
        return each and f"{counted(states.total(), 'node')}: {each}"


def read_status(path: Path) -> Status:
    """A run that was killed has left a status that says it lives."""
    status = read_json(path, Status, FORMAT_VERSION)
    age_s = time.time() - status.written_at if status.is_live else 0
    if age_s > _SILENT_AFTER_S:
        status.phase = "silent"
    if age_s > _KILLED_AFTER_S and status.host == socket.gethostname() and os.name == "posix":
        try:
            os.getpgid(status.process)
        except ProcessLookupError:
            status.phase = "killed"
    return status


@contextlib.contextmanager
def kept_fresh(path: Path, content: Callable[[], msgspec.Struct]) -> Iterator[None]:
    """Writes from a thread of its own, so that the file stays fresh while the run waits."""
    over = threading.Event()

    def write() -> None:
        with contextlib.suppress(OSError):  # the run's own writes will report a full disk
            write_text(path, encode_json(content()).decode())

    def keep_writing() -> None:
        while not over.wait(SAVE_EVERY_S):
            write()

    write()
    (thread := threading.Thread(target=keep_writing, daemon=True)).start()
    try:
        yield
    finally:
        over.set()
        thread.join()
        write()


@contextlib.contextmanager
def keeping_status(
    folder: RunFolder, status: Status, current: Callable[[], Status]
) -> Iterator[None]:
    """A run that is refused leaves the status of the run before it."""
    path, thread = folder.path / STATUS, threading.get_ident()
    before = path.read_text("utf-8", "replace") if path.is_file() else None
    status.host, status.process, status.began_at = socket.gethostname(), os.getpid(), time.time()
    status.round = folder.resumed.round if folder.resumed else 0

    def keep(record: logging.LogRecord) -> None:
        if record.thread == thread and not hasattr(record, "is_event"):
            status.warnings = [*status.warnings, log_text(record)][-_MOST_WARNINGS:]

    try:
        with kept_fresh(path, current), logging_to(keep, logging.WARNING):
            try:
                yield
                status.phase = "ended"
            except (Stopped, KeyboardInterrupt, SystemExit):
                status.phase = "stopped"
                raise
            except Exception as error:
                said = str(error) if isinstance(error, AirmeansError) else repr(error)
                status.phase, status.failure = "failed", plain(said.replace("\n", " "))
                raise
    finally:
        if not folder.has_begun:
            path.unlink(missing_ok=True) if before is None else write_text(path, before)
