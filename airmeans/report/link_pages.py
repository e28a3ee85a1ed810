"""The radio's part of a report, and the pages of `open_air`, `linktest` and `replay`."""

import collections
import csv
import json
import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from airmeans.drawing import air_plots
from airmeans.report.page import events_of, if_readable, write_page
from airmeans.results.run import Run
from common.arrays import Floats
from common.jobs import file_names as names
from common.phy.tone_grid import ToneGrid
from common.settings.experiment import Settings
from common.wording import natural_key
from edge_server.store.air_log import AirLog, AirState, read_air
from edge_server.store.recording import read_round

_RECORDED_ROUNDS_SHOWN, _ROUNDS_DRAWN = 75, 600
_RETAKE = re.compile(r" INFO Round (\d+): a capture is taken again: (\w+)")


def radio_figures(
    folder: Path, settings: Settings, rounds: int, damaged: list[str]
) -> dict[str, Figure]:
    figures: dict[str, Figure] = {}
    with if_readable(folder / names.AIR, damaged):
        if air := _air_of(folder, settings, rounds):
            figures |= air_plots.air_figures(air)
    if (path := folder / names.NODES).exists() and rounds:
        with if_readable(path, damaged):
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
                nodes[row[1].removeprefix("'")].append([round, *figures])
    return {name: np.array(nodes[name]) for name in sorted(nodes, key=natural_key)}, stride


def write_link_page(run: Run) -> Path:
    """Of a loop of sums, or a link test."""
    assert run.folder is not None
    folder, settings, test = run.folder, run.experiment._settings, None
    figures, damaged = run._figures(np.ones(0), None, None), list[str]()
    figures |= radio_figures(folder, settings, run.summary["rounds"], damaged)
    if (path := folder / names.LINKTEST).exists():
        with if_readable(path, damaged):
            test = json.loads(path.read_bytes())
            with (folder / names.SUMS).open(encoding="utf-8-sig", newline="") as file:
                sums = [
                    (float(row["true"]), float(row["estimate"])) for row in csv.DictReader(file)
                ]
            figures |= {"sums": air_plots.sums_figure(np.array(sums))} if sums else {}
        if "spectrum" in figures:
            figures["spectrum"].savefig(folder / names.SPECTRUM)
    return write_page(folder / names.REPORT, "link", run, settings, figures, damaged, test=test)


def write_replay_page(
    path: Path,
    run: Run,
    air_log: AirLog,
    rows: dict[str, list[tuple[float, float, float]]],
    verdict: str,
    changes: list[str],
) -> list[str]:
    """Returns a line for each detector."""
    figures, lines = air_plots.air_figures(air_log.state()), []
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
    settings, said = run.experiment._settings, [verdict, *lines]
    write_page(path, "link", run, settings, figures, (), replay=said, changes=changes)
    return lines
