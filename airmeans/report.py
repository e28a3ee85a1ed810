"""report.html and replay.html: one page with everything in it, made from a run folder."""

import collections
import contextlib
import csv
import json
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from airmeans.analysis.baselines import add_baselines, exact_inertia
from airmeans.analysis.cost import NAMES
from airmeans.analysis.replay import Comparison
from airmeans.drawing import air_plots, plots
from airmeans.drawing.page import render
from airmeans.results.account import Account
from airmeans.results.glance import Glance
from airmeans.results.run import Run
from common.arrays import Floats
from common.errors import InputError, log
from common.jobs import file_names as names
from common.kmeans.start import Start
from common.phy.tone_grid import ToneGrid
from common.settings.experiment import Settings
from common.settings.experiment_file import flat_settings
from common.storage import write_text
from common.wording import from_spreadsheet_text, natural_key
from edge_server.run.cost import RATES, cost_of
from edge_server.store.air_log import AirLog, AirState, read_air
from edge_server.store.checkpoint import read_checkpoint
from edge_server.store.recording import read_round
from hardware.backends import is_real

_MAX_CELLS, _RECORDED_ROUNDS_SHOWN, _ROUNDS_DRAWN = 5000, 75, 600
_RETAKE = re.compile(r" INFO Round (\d+): a capture is taken again: (\w+)")
_LEFT_OUT = "%s is not as the run wrote it, so its picture is left out."


class Page:
    """What every page shares: the run's account and settings, and files that may be damaged."""

    def __init__(self, run: Run) -> None:
        assert run.folder is not None
        self.folder, self.settings = run.folder, run.experiment._settings
        self.figures: dict[str, Figure] = {}
        self._summary, self._damaged = run.summary, list[str]()

    @contextlib.contextmanager
    def if_readable(self, path: Path) -> Iterator[None]:
        try:
            yield
        except (ValueError, LookupError, TypeError, ZeroDivisionError):
            log.warning(_LEFT_OUT, path)
            self._damaged.append(path.name)

    def draw_radio(self, rounds: int) -> None:
        with self.if_readable(self.folder / names.AIR):
            if air := _air_of(self.folder, self.settings, rounds):
                self.figures |= air_plots.air_figures(air)
        if (path := self.folder / names.NODES).exists() and rounds:
            with self.if_readable(path):
                nodes, stride = _node_rows(path, rounds)
                retakes = _retakes(self.folder / names.EVENTS, rounds)
                self.figures["timeline"] = air_plots.timeline_figure(nodes, stride, rounds, retakes)
                if nodes:
                    spacing_hz = ToneGrid(self.settings.radio).spacing_hz
                    self.figures["nodes"] = air_plots.nodes_figure(nodes, spacing_hz)

    def write(self, path: Path, template: str, **facts: object) -> Path:
        account = Account(seen := Glance(self.folder), self._summary.get("pooled_inertia"))
        account.warnings += [_LEFT_OUT % name for name in self._damaged if name not in seen.damaged]
        facts |= {"name": account.name, "summary": self._summary, "account": account}
        facts |= {"settings": self.settings, "flat_settings": flat_settings(self.settings)}
        real_radio = is_real(self.settings.radio.backend)
        write_text(path, render(template, self.figures, real_radio=real_radio, **facts))
        return path


def write_report(run: Run, data_file: str | None = None) -> Path:
    """Data that `run` does not hold is looked for at `data_file`, or where the run found it."""
    page = Page(run)
    checks = (page.folder / name for name in (names.LINKTEST, names.CALIBRATION))
    if "task" in run.summary or (not run.features and any(map(Path.exists, checks))):
        return _write_link_report(run, page)
    if not run.features:
        raise InputError(
            f"{page.folder} holds no clustering run.", "Name the folder of one that began."
        )
    checkpoint, exact = read_checkpoint(page.folder), None
    start, page.settings = Start.of(checkpoint.state), checkpoint.settings
    if dataset := run._dataset or run._data_at_hand(data_file):
        exact = exact_inertia(page.settings, start, dataset, checkpoint.round)
        add_baselines(run, dataset)
    whole_devices = Account(Glance(page.folder)).whole_devices
    page.figures = run._figures(start.scale, dataset, exact, whole_devices)
    page.draw_radio(checkpoint.round)
    if (path := page.folder / names.TONES).exists() and "method" not in page.figures:
        with page.if_readable(path):
            page.figures["tones"] = plots.tones_figure(_columns(path, "energy").ravel())
    return page.write(
        page.folder / names.REPORT,
        "report",
        features=run.features,
        clusters=len(run.centroids),
        centroids=run.centroids.tolist() if run.centroids.size <= _MAX_CELLS else None,
        tones=checkpoint.state.facts["air_resources_per_round"],
        cost=run.summary.get("cost") or cost_of(page.settings, checkpoint.tally, checkpoint.round),
        way_names=NAMES,
        rates=RATES,
        pooled=run.summary.get("pooled_inertia"),
        has_points=dataset is not None,
        has_exact=exact is not None,
    )


def _write_link_report(run: Run, page: Page) -> Path:
    """Of a loop of sums, or a check of the bench."""
    page.figures, test = run._figures(np.ones(0), None, None), None
    page.draw_radio(run.summary["rounds"])
    if (path := page.folder / names.LINKTEST).exists():
        with page.if_readable(path):
            test = json.loads(path.read_bytes())
            if len(sums := _columns(page.folder / names.SUMS, "true", "estimate")):
                page.figures["sums"] = air_plots.sums_figure(sums)
        if "spectrum" in page.figures:
            page.figures["spectrum"].savefig(page.folder / names.SPECTRUM)
    return page.write(page.folder / names.REPORT, "link", test=test)


def write_replay_page(
    path: Path, run: Run, comparison: Comparison, said: list[str], changes: list[str]
) -> None:
    page = Page(run)
    page.figures = air_plots.air_figures(comparison.air_log.state())
    if tables := {name: np.array(rows) for name, rows in comparison.rows.items()}:
        page.figures["detectors"] = air_plots.detectors_figure(tables)
    page.write(path, "link", replay=said, changes=changes)


def _columns(path: Path, *wanted: str) -> Floats:
    with path.open(encoding="utf-8-sig", newline="") as file:
        return np.array([[float(row[name]) for name in wanted] for row in csv.DictReader(file)])


def _retakes(events: Path, rounds: int) -> list[tuple[int, str]]:
    """Each one's round and cause."""
    found = _RETAKE.findall(events.read_text("utf-8", "replace")) if events.exists() else []
    return [(int(round), cause) for round, cause in found if int(round) <= rounds]


def _air_of(folder: Path, settings: Settings, rounds: int) -> AirState | None:
    """A folder of the first release has no such file, but may have a recording."""
    if (folder / names.AIR).exists():
        return read_air(folder / names.AIR)
    if not (folder / names.RECORDING).is_dir():
        return None
    log = AirLog(ToneGrid(settings.radio))
    for round in range(max(rounds - _RECORDED_ROUNDS_SHOWN, 0) + 1, rounds + 1):
        log.note(read_round(folder / names.RECORDING, round, settings).views)
    return log.state()


def _node_rows(path: Path, rounds: int) -> tuple[dict[str, Floats], int]:
    """Each node's rows in evenly spaced rounds, and that spacing."""
    nodes, stride = collections.defaultdict(list), -(-rounds // _ROUNDS_DRAWN)
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        for row in csv.reader(line for line in file if "\0" not in line):
            round = int(row[0]) if len(row) >= 5 and row[0].isdecimal() else rounds + 1
            if round <= rounds and round % stride == 0:
                figures = (float(cell or "nan") for cell in row[2:5])
                nodes[from_spreadsheet_text(row[1])].append([round, *figures])
    return {name: np.array(nodes[name]) for name in sorted(nodes, key=natural_key)}, stride
