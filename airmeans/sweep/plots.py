"""The plots of any grid: medians over the seeds, with their quartiles."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import PurePath
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from airmeans.sweep import drawing
from airmeans.sweep.folder import METRICS, RESULTS, SweepFolder
from airmeans.sweep.grid import Grid, value_text
from airmeans.sweep.table import finals_at
from common.errors import log, plain
from common.settings.experiment_file import PATH_KEYS

_MAX_PANELS = 12
_MAX_LINES = 16
_PANEL_COLUMNS = 3
_LABEL_LENGTH = 32

Groups = dict[tuple[str, ...], list[int]]  # places of points, by their values of some keys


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
    panels = _groups(grid, range(len(grid.points)), others[1:], _MAX_PANELS)
    with drawing.saved_figure(folder, name, *_size_in(len(panels))) as figure:
        for axes, places in _panels(figure, panels, others[1:], key, f"final {metric}"):
            lines = list(_lines(grid, places, others[:1]))
            step = min(np.diff(np.unique(list(x_of.values()))), default=1)
            for number, (label, line, colour) in enumerate(lines):
                spreads = [
                    (x_of[value_text(grid.points[place][key])], *drawing.quartiles(finals))
                    for place in line
                    if (finals := finals_at(folder, place, metric))
                ]
                x, low, median, high = np.array(sorted(spreads)).reshape(-1, 4).T
                aside = 0.3 * (number - (len(lines) - 1) / 2) / max(len(lines), 3)
                x = x * 2**aside if log_scale else x + step * aside  # or equal points would hide
                axes.vlines(x, low, high, color=colour, linewidth=4, alpha=0.35)
                axes.plot(x, median, "o-" if numeric else "o", color=colour, label=label)
                pooled = [
                    _pooled(
                        folder, [p for p in line if x_of[value_text(grid.points[p][key])] == at]
                    )
                    for at in sorted(x_of.values())
                ]
                _draw_pooled(axes, sorted(x_of.values()), pooled)
            if not numeric:
                labels = [_label(key, text) for text in texts]
                axes.set_xticks(range(len(texts)), labels, rotation=20, ha="right")
                axes.set_xlim(-0.5, len(texts) - 0.5)
            elif log_scale:
                drawing.use_log_scale(axes, "x", (1,))
        _finish(figure, grid, others[:1])


def _draw_convergence(folder: SweepFolder, metric: str, name: str) -> None:
    """The first key has a line per value, and the rest make panels."""
    grid = folder.grid
    line_keys, panel_keys = grid.keys[:1], grid.keys[1:]
    panels = _groups(grid, range(len(grid.points)), panel_keys, _MAX_PANELS)
    with drawing.saved_figure(folder, name, *_size_in(len(panels))) as figure:
        for axes, places in _panels(figure, panels, panel_keys, "round", metric):
            for label, (place,), colour in _lines(grid, places, line_keys):
                rounds, by_seed = drawing.curves(folder.results_at(place), metric)
                if len(rounds):
                    drawing.draw_spread(axes, rounds, by_seed, colour, label=label)
                    _draw_pooled(axes, rounds[[0, -1]], [_pooled(folder, [place])] * 2)
        _finish(figure, grid, line_keys)


def _pooled(folder: SweepFolder, places: list[int]) -> float:
    found = (r.summary.get("pooled_inertia") for place in places for r in folder.results_at(place))
    return float(np.median(list(filter(None, found)) or np.nan))


def _draw_pooled(axes: Axes, x: Any, inertia: list[float]) -> None:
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


def _size_in(panels: int) -> tuple[float, float]:
    rows = math.ceil(panels / _PANEL_COLUMNS)
    return (drawing.PAGE_WIDTH_IN, 2.2 * rows + 1) if panels > 1 else (5.0, 3.8)


def _panels(
    figure: Figure, panels: Groups, keys: Sequence[str], x_label: str, y_label: str
) -> Iterator[tuple[Axes, list[int]]]:
    rows = math.ceil(len(panels) / _PANEL_COLUMNS)
    columns = math.ceil(len(panels) / rows)
    # Inertias of different data, or numbers of clusters, cannot be compared.
    comparable = not any(key.startswith(("data", "clusters", "init")) for key in keys)
    for number, (texts, places) in enumerate(panels.items()):
        shared = figure.axes[0] if number and comparable else None
        axes = figure.add_subplot(rows, columns, number + 1, sharey=shared)
        title = (f"{plain(key)} = {_label(key, t)}" for key, t in zip(keys, texts, strict=True))
        axes.set(title="\n".join(title), xlabel=plain(x_label))
        axes.set_ylabel("" if number % columns else plain(y_label))
        yield axes, places


def _lines(
    grid: Grid, places: list[int], keys: Sequence[str]
) -> Iterator[tuple[str, list[int], Any]]:
    """Each line's label, points and colour. There is one key, or none."""
    lines = _groups(grid, places, keys, _MAX_LINES)
    colours: Any = drawing.COLOURS
    if len(lines) > len(colours):
        colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.95, len(lines)))
    for (texts, line), colour in zip(lines.items(), colours, strict=False):
        yield _label(keys[0], texts[0]) if keys else "", line, colour


def _label(key: str, text: str) -> str:
    text = plain(PurePath(text).name if key in PATH_KEYS else text)
    return text if len(text) <= _LABEL_LENGTH else text[: _LABEL_LENGTH - 1] + "…"


def _finish(figure: Figure, grid: Grid, line_keys: Sequence[str]) -> None:
    for axes in figure.axes:
        low, high = axes.dataLim.intervaly
        if 0 < 10 * low < high:
            drawing.use_log_scale(axes, steps=(1, 2, 5) if high < 300 * low else (1,))
    seeds = len(grid.seeds)
    figure.suptitle(f"Median and quartiles of {seeds} seeds" if seeds > 1 else "One seed")
    drawing.legend_below(figure, 4, plain(line_keys[0]) if line_keys else None)
