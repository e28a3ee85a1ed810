"""Show a run's progress: a live table on a terminal, plain lines anywhere else."""

import contextlib
import sys
import time
from collections.abc import Iterator

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from common.errors import plain
from common.jobs.job import Figures
from edge_server.run.engine import Control
from edge_server.store.status import ON_AIR, Status

_LINE_EVERY_S, _MOST_TROUBLES = 10.0, 3


class _View:
    def __init__(self, control: Control, rounds: int, console: Console) -> None:
        self._control, self._rounds, self._console = control, rounds, console
        self._printed_s = time.monotonic()

    def note(self, round: int, curves: Figures) -> None:
        if self._console.is_terminal:
            return
        now_s = time.monotonic()
        if round % max(self._rounds // 10, 1) == 0 or now_s - self._printed_s > _LINE_EVERY_S:
            self._printed_s = now_s
            with contextlib.suppress(OSError):  # a closed pipe must not end the run
                print(self._headline(self._control.current()), file=sys.stderr, flush=True)

    def _headline(self, status: Status) -> str:
        parts = [f"round {status.round}/{self._rounds}", status.phase * (status.phase != "running")]
        parts += [f"{plain(name)} {x:.6g}" for name, x in status.latest.items() if x is not None]
        return "  ".join(filter(None, [*parts, status.node_count()]))

    def __rich__(self) -> RenderableType:
        status = self._control.current()
        nodes, troubles = status.nodes(), status.troubles()[:_MOST_TROUBLES] * status.is_live
        top = Group(
            Text(self._headline(status)),
            ProgressBar(self._rounds, status.round, width=50),
            *(Text(f"\n{text}", "yellow", end="") for text in troubles),
        )
        if not nodes:
            return top
        room = max(self._console.height - 7 - 2 * len(troubles), 3)
        table = Table("node", "state", "power, dB", "offset, ppm", box=None)
        for node in nodes[:room]:
            figures = ["" if x is None else f"{x:+.2f}" for x in (node.power_db, node.offset_ppm)]
            colour = "yellow" if node.is_troubled else "green" * (node.state == ON_AIR)
            table.add_row(Text(plain(node.name)), Text(node.state, colour), *figures)
        if len(nodes) > room:
            table.add_row(f"and {len(nodes) - room} more")
        return Group(top, Text(""), table)


@contextlib.contextmanager
def showing_progress(control: Control, rounds: int) -> Iterator[None]:
    console = Console(stderr=True, force_terminal=sys.stderr.isatty())
    view = _View(control, rounds, console)
    control.on_round = view.note
    live = Live(view, console=console, redirect_stdout=False)
    if console.is_terminal:
        live.start()
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # the terminal may be gone
            live.stop()
