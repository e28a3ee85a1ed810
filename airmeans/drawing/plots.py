"""The pictures of a job. Users' text is never parsed as mathematics."""

import base64
import io
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib import colormaps, font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from common.arrays import Bools, Floats, Ints
from common.errors import plain

BLUE, ORANGE, GREY, RED = "#1f5fa8", "#d9731a", "#555555", "#c0392b"
_MAX_POINTS_DRAWN = 20_000
_MAX_TONES_DRAWN = 4000
_WIDTH_IN, _HEIGHT_SCALE = 4.4, 0.85  # so narrow that its text is 11 px on a phone


def new_figure(panels: int = 1, height: float = 3.6, **options: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(_WIDTH_IN, _HEIGHT_SCALE * height), dpi=190, layout="constrained")
    axes = list(figure.subplots(panels, squeeze=False, **options)[:, 0])
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
    return figure, axes


def scatter(axes: Axes, x: Any, y: Any, size: float, colour: Any, **options: Any) -> None:
    axes.scatter(x, y, size, colour, linewidths=options.pop("linewidths", 0), **options)


def count_rounds(axes: Axes) -> None:
    axes.set_xlabel("round")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))


def legend_above(figure: Figure, *entries: Any, **options: Any) -> Legend:
    tight = {"ncols": 3, "columnspacing": 1, "handlelength": 1.6, "handletextpad": 0.4}
    return figure.legend(*entries, loc="outside upper center", frameon=False, **tight | options)


def as_data_uri(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png")
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def labels_in(figure: Figure, names: Iterable[str], most_letters: int = 12) -> list[str]:
    """A number stands in for a name that is too long, or that the font cannot draw.

    The figure's own label is then the key, which its page prints under it.
    """
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    labels, key = [], []
    for number, name in enumerate(map(plain, names), 1):
        # Matplotlib neither joins nor turns the scripts from Hebrew on.
        is_drawn = all(font.get_char_index(ord(c)) and not "\u0590" <= c < "\u1e00" for c in name)
        fits = is_drawn and len(name) <= most_letters and not name.startswith("[")
        labels.append(name if fits else f"[{number}]")
        key += [] if fits else [f"[{number}] {name}"]
    figure.set_label("; ".join(key))
    return labels


def curve_figure(
    name: str,
    values: Floats,
    label: str = "",
    exact: Floats | None = None,
    pooled: float | None = None,
    is_partial: Bools | None = None,
) -> Figure:
    """`values` are by round, and NaN where a round has none."""
    figure, (axes,) = new_figure()
    known = np.flatnonzero(np.isfinite(values))
    values, marker = values[known], "o" if len(known) < 10 else ""
    partial = np.zeros(len(known), bool) if is_partial is None else is_partial[known]
    whole = np.where(partial, np.nan, values)
    axes.plot(known + 1, whole, color=BLUE, linewidth=1, marker=marker, label=label, zorder=3)
    if partial.any():
        said = "partial: devices missing"
        axes.plot(known[partial] + 1, values[partial], ".", color=RED, markersize=2, label=said)
    if exact is not None:  # wide, so that it shows beside a run that matches it
        style: Any = {"color": ORANGE, "linewidth": 4, "alpha": 0.6, "marker": marker}
        axes.plot(np.arange(len(exact)) + 1, exact, label="exact sums", **style)
    if pooled is not None:
        axes.axhline(pooled, color=GREY, linestyle="--", linewidth=1, label="pooled k-means")
    if values.max() > (4 if label else 30) * values.min() > 0 and pooled != 0:
        axes.set_yscale("log")
    count_rounds(axes)
    axes.set_ylabel(labels_in(figure, [name], 30)[0], parse_math=False)
    if label:
        axes.legend(frameon=False)
    return figure


def map_figure(
    features: tuple[str, ...],
    centroids: Floats,
    scale: Floats,
    points: Floats | None,
    labels: Ints | None,
) -> Figure:
    figure, (axes,) = new_figure(height=4.8)
    rng = np.random.default_rng(0)
    if points is not None and labels is not None and len(points) > _MAX_POINTS_DRAWN:
        drawn = rng.choice(len(points), _MAX_POINTS_DRAWN, replace=False)
        points, labels = points[drawn], labels[drawn]
    names = labels_in(figure, features if len(features) <= 2 else (), 36)
    if len(features) > 2:
        reference = centroids if points is None else points
        mean = reference.mean(axis=0)
        directions = np.zeros((2, len(features)))
        found = np.linalg.svd((reference - mean) / scale, full_matrices=False)[2][:2]
        directions[: len(found)] = found
        centroids = (centroids - mean) / scale @ directions.T
        points = None if points is None else (points - mean) / scale @ directions.T
        names = ["first principal component", "second principal component"]
    elif len(features) == 1:
        centroids = np.column_stack([centroids, np.arange(len(centroids))])
        if points is not None and labels is not None:
            points = np.column_stack([points, labels + rng.uniform(-0.3, 0.3, len(points))])
        names.append("cluster")
    if points is not None and labels is not None:
        size = float(np.clip(8000 / len(points), 2, 16))
        scatter(axes, points[:, 0], points[:, 1], size, colormaps["tab10"](labels % 10), alpha=0.45)
    size = 70 if len(centroids) <= 30 else 24
    x, y = centroids.T
    scatter(axes, x, y, size, "black", marker="X", edgecolors="white", linewidths=0.5)
    axes.set_xlabel(names[0], parse_math=False)
    axes.set_ylabel(names[1], parse_math=False)
    return figure


def tones_figure(energy: Floats) -> Figure:
    figure, (axes,) = new_figure(height=3.0)
    shown = energy[:_MAX_TONES_DRAWN]
    scatter(axes, np.arange(len(shown)), shown, np.clip(3000 / len(shown), 2, 16), BLUE)
    if (positive := shown[shown > 0]).size:
        axes.set_yscale("log")
        axes.set_ylim(np.quantile(positive, 0.01) / 2, positive.max() * 2)
    part = "" if len(shown) == len(energy) else f" (the first {len(shown)} of {len(energy)})"
    axes.set(xlabel=f"payload tone{part}", ylabel="received energy")
    return figure
