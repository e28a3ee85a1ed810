"""The sweep's results: a row for each run, and a row for each point on the terminal."""

from typing import Any

import numpy as np

from airmeans.sweep.folder import RESULTS, SweepFolder
from airmeans.sweep.grid import Point, RunId, value_text
from common.errors import plain
from common.storage import csv_text, write_text
from common.wording import spreadsheet_text

_FIGURES = [
    "devices",
    "points",
    "inertia",
    "loss",
    "air_resources_per_round",
    "link_values_per_round",
]
_MAX_ROWS_SHOWN = 40


def _costs(summary: dict[str, Any]) -> dict[str, Any]:
    cost = summary.get("cost", {})
    as_good = [way for way in cost.get("digital", {}).values() if way["as_good"]]
    return {
        "pooled_inertia": summary.get("pooled_inertia"),
        "uplink_resources": cost.get("uplink_resources", {}).get("compressed"),
        "digital_resources": min((way["resources"]["compressed"] for way in as_good), default=None),
        "airtime_s": cost.get("airtime_s"),
        "broadcast_numbers": cost.get("broadcast_numbers"),
    }


def write_results(folder: SweepFolder, failures: dict[RunId, str]) -> None:
    grid = folder.grid
    # `rounds` may be a key of the grid too.
    columns = ["seed", "status", "rounds_run", *_FIGURES, "error", *_costs({})]
    rows: list[list[Any]] = [[*map(spreadsheet_text, grid.keys), *columns]]
    for run in grid.run_ids():
        (place, seed), result = run, folder.result(run)
        status = "failed" if run in failures else "unfinished"
        summary = result.summary if result else {"status": status}
        figures = [summary.get(key) for key in ("status", "rounds", *_FIGURES)]
        values = cells_of(grid.points[place], grid.keys)
        rows.append([*values, seed, *figures, _cell(failures.get(run)), *_costs(summary).values()])
    write_text(folder.path / RESULTS, csv_text(rows))


def medians_text(folder: SweepFolder) -> str:
    grid = folder.grid
    rows = [[*grid.keys, "runs", "rounds", "inertia", "÷ pooled", "resources", "digital"]]
    for place, point in enumerate(grid.points[:_MAX_ROWS_SHOWN]):
        runs = [result.summary | _costs(result.summary) for result in folder.results_at(place)]
        ratios = [run["inertia"] / run["pooled_inertia"] for run in runs if run["pooled_inertia"]]
        rounds, inertia, air, digital = (
            [run[key] for run in runs if run[key] is not None]
            for key in ("rounds", "inertia", "uplink_resources", "digital_resources")
        )
        figures = (
            (rounds, ".0f"),
            (inertia, ".6g"),
            (ratios, ".3f"),
            (air, ",.0f"),
            (digital, ",.0f"),
        )
        medians = [format(np.median(values), form) if values else "-" for values, form in figures]
        rows.append([*(value_text(point.get(key)) for key in grid.keys), str(len(runs)), *medians])
    rows = [[plain(cell)[:40] for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    if (more := len(grid.points) - _MAX_ROWS_SHOWN) > 0:
        lines.append(f"and {more} more")
    legend = "Medians over the seeds. `digital` is the fewest resources that do as well digitally."
    return "\n".join([*lines, legend])


def cells_of(point: Point, keys: list[str]) -> list[str | None]:
    return [_cell(point.get(key)) for key in keys]


def _cell(value: Any) -> str | None:
    if value is None:
        return None
    return spreadsheet_text(value) if isinstance(value, str) else value_text(value)
