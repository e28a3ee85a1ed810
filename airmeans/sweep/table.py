"""The sweep's table: one row for each run."""

from typing import Any

from airmeans.sweep.folder import RESULTS, SweepFolder
from airmeans.sweep.grid import Point, RunId, value_text
from common.reading import spreadsheet_text
from common.storage import csv_text, write_text

# Column, and key of the run's summary. `rounds` may be a key of the grid too.
_FIGURES = {
    "rounds_run": "rounds",
    "devices": "devices",
    "points": "points",
    "inertia": "inertia",
    "loss": "loss",
    "air_resources_per_round": "air_resources_per_round",
    "link_values_per_round": "link_values_per_round",
}


def write_results(folder: SweepFolder, failures: dict[RunId, str]) -> None:
    grid = folder.grid
    keys = grid.keys
    rows: list[list[Any]] = [[*map(spreadsheet_text, keys), "seed", "status", *_FIGURES, "error"]]
    for run in grid.run_ids():
        (place, seed), result = run, folder.result(run)
        status = "failed" if run in failures else "unfinished"
        summary = result.summary if result else {"status": status}
        values = cells_of(grid.points[place], keys)
        figures = [summary.get(key) for key in _FIGURES.values()]
        rows.append([*values, seed, summary["status"], *figures, _cell(failures.get(run))])
    write_text(folder.path / RESULTS, csv_text(rows))


def cells_of(point: Point, keys: list[str]) -> list[str | None]:
    return [_cell(point.get(key)) for key in keys]


def _cell(value: Any) -> str | None:
    if value is None:
        return None
    return spreadsheet_text(value) if isinstance(value, str) else value_text(value)
