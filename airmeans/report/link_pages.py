"""The radio's part of a report, and the pages of `open_air`, `linktest` and `replay`."""

import collections
import csv
import json
import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from airmeans.drawing import air_plots
from airmeans.report.page import events_of, if_readable, render, warnings_of
from airmeans.results.run import Run
from common.arrays import Floats
from common.phy.tone_grid import ToneGrid
from common.settings.experiment import Settings
from common.storage import write_text
from edge_server.store import run_folder
from edge_server.store.air_log import AirLog, AirState, read_air
from edge_server.store.recording import read_round
from edge_server.store.resume_rules import flat_settings
from edge_server.store.round_table import NODES
from hardware.backends import is_real

_RECORDED_ROUNDS_SHOWN, _ROUNDS_DRAWN = 75, 600
_RETAKE = re.compile(r" INFO Round (\d+): a capture is taken again: (\w+)")


def radio_figures(folder: Path, settings: Settings, rounds: int) -> dict[str, Figure]:
    figures: dict[str, Figure] = {}
    with if_readable(folder / run_folder.AIR):
        if air := _air_of(folder, settings, rounds):
            figures |= air_plots.air_figures(air)
    if (path := folder / NODES).exists() and rounds:
        with if_readable(path):
            nodes, stride = _node_rows(path, rounds)
            found = filter(None, map(_RETAKE.search, events_of(folder)))
            retakes = [(int(match[1]), match[2]) for match in found if int(match[1]) <= rounds]
            figures["timeline"] = air_plots.timeline_figure(nodes, stride, rounds, retakes)
            if nodes:
                figures["nodes"] = air_plots.nodes_figure(
                    nodes, ToneGrid(settings.radio).spacing_hz
                )
    return figures


def _air_of(folder: Path, settings: Settings, rounds: int) -> AirState | None:
    """A folder of the first release has no such file, but may have a recording."""
    if (folder / run_folder.AIR).exists():
        return read_air(folder / run_folder.AIR)
    if not (folder / run_folder.RECORDING).is_dir():
        return None
    log = AirLog(ToneGrid(settings.radio))
    for round in range(max(rounds - _RECORDED_ROUNDS_SHOWN, 0) + 1, rounds + 1):
        for view in read_round(folder / run_folder.RECORDING, round, settings).views:
            log.note(view)
    return log.state([])


def _node_rows(path: Path, rounds: int) -> tuple[dict[str, Floats], int]:
    """Each node's rows in evenly spaced rounds, and that spacing."""
    nodes, stride = collections.defaultdict(list), -(-rounds // _ROUNDS_DRAWN)
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        for row in csv.reader(line for line in file if "\0" not in line):
            round = int(row[0]) if len(row) >= 5 and row[0].isdecimal() else rounds + 1
            if round <= rounds and round % stride == 0:
                figures = (float(cell or "nan") for cell in row[2:5])
                nodes[row[1].removeprefix("'")].append([round, *figures])
    return {name: np.array(nodes[name]) for name in sorted(nodes)}, stride


def _render(run: Run, figures: dict[str, Figure], **facts: object) -> str:
    assert run.folder is not None
    settings = run.experiment._settings
    return render(
        "link",
        figures,
        name=run.folder.resolve().name,
        summary=run.summary,
        settings=settings,
        flat_settings=flat_settings(settings),
        real_radio=is_real(settings.radio.backend),
        warnings=warnings_of(run.folder),
        **facts,
    )


def write_link_page(run: Run) -> Path:
    """Of an `open_air` run or a link test."""
    assert run.folder is not None
    folder, test = run.folder, None
    figures = radio_figures(folder, run.experiment._settings, run.summary["rounds"])
    if (path := folder / run_folder.LINKTEST).exists():
        with if_readable(path):
            test = json.loads(path.read_bytes())
            with (folder / run_folder.SUMS).open(encoding="utf-8-sig", newline="") as file:
                sums = [
                    (float(row["true"]), float(row["estimate"])) for row in csv.DictReader(file)
                ]
            figures |= {"sums": air_plots.sums_figure(np.array(sums))} if sums else {}
        if "spectrum" in figures:
            figures["spectrum"].savefig(folder / run_folder.SPECTRUM)
    write_text(folder / run_folder.REPORT, _render(run, figures, test=test))
    return folder / run_folder.REPORT


def write_replay_page(
    path: Path,
    run: Run,
    air_log: AirLog,
    rows: dict[str, list[tuple[float, float, float]]],
    verdict: str,
    changes: list[str],
) -> list[str]:
    """Returns a line for each detector."""
    figures, lines = air_plots.air_figures(air_log.state([])), []
    if rows:
        figures["detectors"] = air_plots.detectors_figure({n: np.array(x) for n, x in rows.items()})
    for name, table in rows.items():
        error, snr_db, erased = np.array(table).T
        scored = error[np.isfinite(error)]
        lines.append(
            f"{name.capitalize()}: "
            + (f"RMS error {np.sqrt(np.mean(scored**2)):.3g} of the sum, " if len(scored) else "")
            + f"SNR {snr_db.mean():.1f} dB (at worst {snr_db.min():.1f}), "
            f"{erased.mean():.1%} of the tones erased."
        )
    write_text(path, _render(run, figures, replay=[verdict, *lines], changes=changes))
    return lines
