"""The sweep's results: a row for each run, and a row for each point on the terminal."""

from typing import Any

import numpy as np

from airmeans.analysis.baselines import ratio_to_pooled
from airmeans.sweep.folder import RESULTS, SweepFolder
from airmeans.sweep.grid import Point, RunId, value_text
from common.errors import plain
from common.jobs.job import finals_of
from common.storage import write_csv
from common.wording import spreadsheet_text

_FIGURES = ["devices", "points", "inertia", "loss"]
_FIGURES += ["air_resources_per_round", "link_values_per_round"]
_MAX_ROWS_SHOWN, _MAX_METRICS_SHOWN = 40, 6


def _costs(summary: dict[str, Any]) -> dict[str, Any]:
    cost = summary.get("cost", {})
    as_good = [way for way in cost.get("digital", {}).values() if way["as_good"]]
    ways = cost.get("account", {}).get("ways", {})
    return {
        "pooled_inertia": summary.get("pooled_inertia"),
        "uplink_resources": cost.get("uplink_resources", {}).get("compressed"),
        "digital_resources": min((way["resources"]["compressed"] for way in as_good), default=None),
        "airtime_s": cost.get("airtime_s"),
        "broadcast_numbers": cost.get("broadcast_numbers"),
        "air_total": ways.get("air", {}).get("total"),
        "digital_total": min((x["total"] for x in ways.values() if x.get("as_good")), default=None),
    }


def _shown(summary: dict[str, Any]) -> dict[str, Any]:
    costs = _costs(summary)
    shown = {"air": costs["air_total"], "digital": costs["digital_total"]}
    shown |= {"rounds": summary["rounds"], "÷ pooled": ratio_to_pooled(summary)}
    return shown | finals_of(summary)


def write_results(folder: SweepFolder, failures: dict[RunId, str]) -> None:
    grid, rows, metrics = folder.grid, [], dict[str, Any]()
    # `rounds` may be a key of the grid too.
    columns = [*grid.keys, "seed", "status", "rounds_run", *_FIGURES, "error", *_costs({})]
    for run in grid.run_ids():
        (place, seed), result = run, folder.result(run)
        status = "failed" if run in failures else "unfinished"
        summary: dict[str, Any] = result.summary if result else {"status": status}
        figures = [summary.get(key) for key in ("status", "rounds", *_FIGURES)]
        values, own = cells_of(grid.points[place], grid.keys), summary.get("metrics", {})
        metrics |= own
        row = [*values, seed, *figures, _cell(failures.get(run)), *_costs(summary).values()]
        rows.append([*row, *map(own.get, metrics)])
    columns += [f"metrics.{name}" if name in columns else name for name in metrics]
    padded = (row + [None] * (len(columns) - len(row)) for row in rows)
    write_csv(folder.path / RESULTS, [[*map(spreadsheet_text, columns)], *padded])


def medians_text(folder: SweepFolder) -> str:
    grid, metrics = folder.grid, folder.metrics()[:_MAX_METRICS_SHOWN]
    forms = {"rounds": ".0f"} | dict.fromkeys(metrics, ".6g")
    legend = "Medians over the seeds."
    if metrics == ["inertia"]:
        forms |= {"÷ pooled": ".3f", "air": ",.0f", "digital": ",.0f"}
        legend += " `air` and `digital` are the resources that come within 1% of the inertia."
    rows = [[*grid.keys, "runs", *forms]]
    for place, point in enumerate(grid.points[:_MAX_ROWS_SHOWN]):
        runs = [_shown(result.summary) for result in folder.results_at(place)]
        known = {key: [run[key] for run in runs if run.get(key) is not None] for key in forms}
        medians = [format(np.median(x), forms[key]) if x else "-" for key, x in known.items()]
        rows.append([*(value_text(point.get(key)) for key in grid.keys), str(len(runs)), *medians])
    rows = [[plain(cell)[:40] for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    if (more := len(grid.points) - _MAX_ROWS_SHOWN) > 0:
        lines.append(f"and {more} more")
    return "\n".join([*lines, legend])


def cells_of(point: Point, keys: list[str]) -> list[str | None]:
    return [_cell(point.get(key)) for key in keys]


def _cell(value: Any) -> str | None:
    if value is None:
        return None
    return spreadsheet_text(value) if isinstance(value, str) else value_text(value)
