"""The plots of any grid: medians over the seeds, with their quartiles."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import PurePath
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from airmeans.sweep import drawing
from airmeans.sweep.folder import METRICS, RESULTS, SweepFolder
from airmeans.sweep.grid import Grid, value_text
from common.errors import log, plain
from common.jobs.job import finals_of
from common.settings.experiment_file import PATH_KEYS

_MAX_PANELS = 12
_MAX_LINES = 16
_PANEL_COLUMNS = 3
_LABEL_LENGTH = 32

Groups = dict[tuple[str, ...], list[int]]  # places of points, by their values of some keys
Line = tuple[str, list[int], Any]  # its label, the places of its points, and its colour


def draw_grid(folder: SweepFolder) -> None:
    """The first metric's figures lie beside the table, and the others' in a folder."""
    for number, metric in enumerate(folder.metrics()):
        stem = f"{METRICS}/{number + 1}-{re.sub(r'[^0-9A-Za-z]+', '_', metric)}-" if number else ""
        if folder.grid.keys:
            _draw_final(folder, metric, f"{stem}final")
        _draw_convergence(folder, metric, f"{stem}convergence")


def _draw_final(folder: SweepFolder, metric: str, name: str) -> None:
    """The first key runs along x, the second has a line per value, and the rest make panels."""
    grid = folder.grid
    key, *others = grid.keys
    texts = {value_text(point[key]): point[key] for point in grid.points}
    numeric = all(type(value) in (int, float) for value in texts.values())
    x_of = {text: value if numeric else n for n, (text, value) in enumerate(texts.items())}
    log_scale = numeric and 0 < 100 * min(x_of.values()) <= max(x_of.values())
    step = min(np.diff(np.unique(list(x_of.values()))), default=1)
    for axes, lines in _panels(folder, name, others, key, f"final {metric}"):
        for number, (label, places, colour) in enumerate(lines):
            placed = sorted((x_of[value_text(grid.points[place][key])], place) for place in places)
            spreads = [
                (at, *drawing.quartiles(finals))
                for at, place in placed
                if (finals := _finals(folder, place, metric))
            ]
            x, low, median, high = np.array(spreads).reshape(-1, 4).T
            aside = 0.3 * (number - (len(lines) - 1) / 2) / max(len(lines), 3)
            x = x * 2**aside if log_scale else x + step * aside  # or equal points would hide
            axes.vlines(x, low, high, color=colour, linewidth=4, alpha=0.35)
            axes.plot(x, median, "o-" if numeric else "o", color=colour, label=label)
            _draw_pooled(axes, folder, placed)
        if not numeric:
            labels = [_label(key, text) for text in texts]
            axes.set_xticks(range(len(texts)), labels, rotation=20, ha="right")
            axes.set_xlim(-0.5, len(texts) - 0.5)
        elif log_scale:
            drawing.use_log_scale(axes, "x", (1,))


def _draw_convergence(folder: SweepFolder, metric: str, name: str) -> None:
    """The first key has a line per value, and the rest make panels."""
    for axes, lines in _panels(folder, name, folder.grid.keys, "round", metric):
        for label, (place,), colour in lines:
            rounds, by_seed = drawing.curves(folder.results_at(place), metric)
            if len(rounds):
                drawing.draw_spread(axes, rounds, by_seed, colour, label=label)
                _draw_pooled(axes, folder, [(rounds[0], place), (rounds[-1], place)])


def _finals(folder: SweepFolder, place: int, metric: str) -> list[float]:
    found = (finals_of(result.summary).get(metric) for result in folder.results_at(place))
    return [value for value in found if value is not None]


def _draw_pooled(axes: Axes, folder: SweepFolder, placed: list[tuple[float, int]]) -> None:
    """`placed` has each x with the place of its point."""
    x, inertia = [at for at, _ in placed], []
    for _, place in placed:
        found = (result.summary.get("pooled_inertia") for result in folder.results_at(place))
        inertia.append(np.median(list(filter(None, found)) or np.nan))
    if np.isfinite(inertia).any():
        axes.plot(x, inertia, "_--", color="0.35", linewidth=0.8, zorder=1, label=drawing.POOLED)


def _groups(grid: Grid, places: Sequence[int], keys: Sequence[str], most: int) -> Groups:
    groups: Groups = {}
    for place in places:
        groups.setdefault(tuple(value_text(grid.points[place][k]) for k in keys), []).append(place)
    if len(groups) > most:
        log.warning(
            "A plot shows only the first %d of the %d values of %s; %s has them all.",
            *(most, len(groups), " × ".join(keys), RESULTS),
        )
    return dict(list(groups.items())[:most])


def _panels(
    folder: SweepFolder, name: str, keys: list[str], x_label: str, y_label: str
) -> Iterator[tuple[Axes, list[Line]]]:
    """A line for each value of the first key, and panels for the rest. Saves after the last."""
    grid, line_keys, panel_keys = folder.grid, keys[:1], keys[1:]
    panels = _groups(grid, range(len(grid.points)), panel_keys, _MAX_PANELS)
    rows = math.ceil(len(panels) / _PANEL_COLUMNS)
    columns = math.ceil(len(panels) / rows)
    size_in = (drawing.PAGE_WIDTH_IN, 2.2 * rows + 1) if len(panels) > 1 else (5.0, 3.8)
    # Inertias of different data, or numbers of clusters, cannot be compared.
    comparable = not any(key.startswith(("data", "clusters", "init")) for key in panel_keys)
    with drawing.saved_figure(folder, name, *size_in) as figure:
        for number, (texts, places) in enumerate(panels.items()):
            shared = figure.axes[0] if number and comparable else None
            axes = figure.add_subplot(rows, columns, number + 1, sharey=shared)
            title = (f"{plain(k)} = {_label(k, t)}" for k, t in zip(panel_keys, texts, strict=True))
            axes.set(title="\n".join(title), xlabel=plain(x_label))
            axes.set_ylabel("" if number % columns else plain(y_label))
            yield axes, list(_lines(grid, places, line_keys))
        for axes in figure.axes:
            low, high = axes.dataLim.intervaly
            if 0 < 10 * low < high:
                drawing.use_log_scale(axes, steps=(1, 2, 5) if high < 300 * low else (1,))
        seeds = len(grid.seeds)
        figure.suptitle(f"Median and quartiles of {seeds} seeds" if seeds > 1 else "One seed")
        drawing.legend_below(figure, 4, plain(keys[0]) if keys else None)


def _lines(grid: Grid, places: list[int], keys: Sequence[str]) -> Iterator[Line]:
    """There is one key, or none."""
    lines = _groups(grid, places, keys, _MAX_LINES)
    colours: Any = drawing.COLOURS
    if len(lines) > len(colours):
        colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.95, len(lines)))
    for (texts, line), colour in zip(lines.items(), colours, strict=False):
        yield _label(keys[0], texts[0]) if keys else "", line, colour


def _label(key: str, text: str) -> str:
    text = plain(PurePath(text).name if key in PATH_KEYS else text)
    return text if len(text) <= _LABEL_LENGTH else text[: _LABEL_LENGTH - 1] + "…"
