"""A run from its start or its checkpoint to its end: any job, over any link."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from common.errors import AirmeansError, log
from common.jobs import file_names as names
from common.jobs.job import Figures, Job
from common.jobs.link import Link
from common.plugins.registry import BUILT_IN
from common.signals import Stopped, StopRequest
from common.storage import write_csv, write_json
from edge_server.nodes import KnownData
from edge_server.run.cost import COST_COLUMNS, bill, cost_of
from edge_server.store.checkpoint import Checkpoint, Tally, write_checkpoint
from edge_server.store.round_table import RoundTable
from edge_server.store.run_folder import RunFolder
from edge_server.store.status import SAVE_EVERY_S, LinkStatus, Status

SUMMARY_VERSION = 1


@dataclass
class Control:
    """The caller's hold on a run."""

    stop: StopRequest = field(default_factory=StopRequest)
    on_round: Callable[[int, Figures], None] = lambda round, curves: None
    status: Status = field(default_factory=Status)
    link_status: Callable[[], LinkStatus] = LinkStatus  # set by a link on radios

    def current(self) -> Status:
        """Any thread may call this."""
        return self.status.as_of_now(self.link_status())


class EngineLink(Link):
    """What the engine asks of a link beside its sums, in this order. Radios need it all."""

    columns: tuple[str, ...] = ()  # its own in rounds.csv
    series: int | None = None

    def prepare(self, job: Job) -> None:
        """Get ready to sum. A refusal here has changed no file."""

    def begin(self, folder: Path | None, round: int, tally: Tally) -> None:
        """Start its own files, and its part of the tally, after so many rounds."""

    def account(self, notes: Callable[[], dict[str, Any]]) -> Figures:
        """Keep the last sum, which the job has taken. Returns its own figures."""
        return {}

    def flush(self) -> dict[str, KnownData]:
        """Write what a checkpoint is about to confirm. Returns the nodes that it must know."""
        return {}

    def wind_up(self, rounds: int) -> dict[str, Any]:
        """No more sums will come. Returns its entries in the summary."""
        return {}

    def dismiss(self) -> None:
        """The job is done, and its folder finished."""


class Engine:
    """As a context, it finishes the folder after any stop or failure that has a known cause."""

    def __init__(
        self, job: Job, link: EngineLink, fidelity: str, folder: RunFolder | None, control: Control
    ) -> None:
        self.job, self.link, self.control, self._fidelity = job, link, control, fidelity
        self._path, saved = folder.path if folder else None, folder.resumed if folder else None
        self.round = self._settled = saved.round if saved else 0
        job.start(link, saved.state if saved else None)
        for was, need in zip(saved.needs if saved else (), job.needs, strict=False):
            if was != need and BUILT_IN not in (was.version, need.version):
                log.warning(
                    "The %s %r has changed since round %d.", need.kind, need.name, self.round
                )
        link.prepare(job)
        self.columns = (*job.columns, *link.columns, *COST_COLUMNS)
        self.rows: list[Figures] = []  # all of them without a folder, or else the last
        self.summary: dict[str, Any] = {}
        self._tally = saved.tally if saved else Tally(link_numbers=job.opening_numbers)
        self._table: RoundTable | None = None
        if folder:
            self._data_digest = job.dataset.digest() if job.dataset else ""
            folder.begin(job.settings)
            self._table = RoundTable(folder.path / names.ROUNDS, self.columns, self.round)
        link.begin(self._path, self.round, self._tally)
        if self.round:
            log.info("Resuming after round %d.", self.round)
        self._save()
        control.status.round, control.status.phase = self.round, "running"

    def run(self) -> None:
        while not self.job.is_done(self.round):
            self.step()
            self.settle()

    def step(self) -> None:
        """One round."""
        job, link, stop = self.job, self.link, self.control.stop
        if stop.is_set():
            raise Stopped
        call = job.call(self.round + 1)
        outcome = link.sum(call)
        if stop.is_set():  # the caller would never see this sum
            raise Stopped
        row = job.absorb(call, outcome) | link.account(lambda: job.notes(call, outcome))
        row["round"], row["devices"], self.round = call.round, len(outcome.devices), call.round
        row |= bill(self._tally, call, len(outcome.devices))
        if self._table:
            self._table.append(row)
            self.rows.clear()
        self.rows.append(row)
        self.control.status.devices = len(outcome.devices)
        self._show(row)

    def log(self, figures: Figures) -> None:
        """Add to the last round's row."""
        if self._table:
            self._table.amend(figures)
        for row in self.rows[-1:]:
            row.update(figures)
        self._show(figures)

    def settle(self) -> None:
        """The job's state now goes with the last round, so a checkpoint may confirm that."""
        if self._settled < self.round:
            self._settled = self.round
            self.control.on_round(self.round, self.control.status.latest)
        if self.job.must_save or time.monotonic() - self._saved_s > SAVE_EVERY_S:
            self._save()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        if error is None or isinstance(error, Stopped | AirmeansError):
            self._finish()
        if isinstance(error, AirmeansError):
            log.info("The run stopped after round %d, with its results kept.", self.round)
        return isinstance(error, Stopped)

    @property
    def _has_converged(self) -> bool:
        job = self.job
        return job.stops_at_rounds and job.is_done(self.round) and self.round < job.settings.rounds

    def _show(self, figures: Figures) -> None:
        status = self.control.status
        news = {name: x for name in self.job.curves if (x := figures.get(name)) is not None}
        status.round, status.latest = self.round, status.latest | news
        status.job_trouble = self.job.trouble

    def _save(self) -> None:
        if self._path and self._table:
            self._table.flush()
            checkpoint = Checkpoint(
                fidelity=self._fidelity,
                settings=self.job.settings,
                job=self.job.name,
                round=self._settled,
                converged=self._has_converged,
                state=self.job.state(),
                curves=self.job.curves,
                tally=self._tally,
                needs=self.job.needs,
                data_digest=self._data_digest,
                nodes=self.link.flush(),
                series=self.link.series,
            )
            write_checkpoint(self._path, checkpoint)
        self._saved_s = time.monotonic()

    def _finish(self) -> None:
        job, is_done = self.job, self.job.is_done(self.round)
        self.control.status.phase = "finishing"
        of_link = self.link.wind_up(self.round)
        of_job, tables = job.finish(self.link)
        self.summary = {
            "format_version": SUMMARY_VERSION,
            "status": "converged" if self._has_converged else "finished" if is_done else "stopped",
            "fidelity": self._fidelity,
            "rounds": self.round,
            **(of_link | of_job),
            "cost": cost_of(job.settings, self._tally, self.round),
        }
        self._save()
        if self._path:
            for name, rows in tables.items():
                write_csv(self._path / name, rows)
            write_json(self._path / names.SUMMARY, self.summary)
        if is_done:
            self.link.dismiss()
