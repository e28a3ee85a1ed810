"""The pictures of a job. Users' text is never parsed as mathematics."""

import base64
import io
import warnings
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from common.arrays import Floats, Ints
from common.errors import plain

BLUE, ORANGE, GREY = "#1f5fa8", "#d9731a", "#555555"
_MAX_POINTS_DRAWN = 20_000
_MAX_TONES_DRAWN = 4000


def new_figure(panels: int = 1, height: float = 3.6, **options: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(6.4, height), dpi=130, layout="constrained")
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
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))


def legend_above(figure: Figure, *entries: Any, **options: Any) -> Legend:
    return figure.legend(*entries, loc="outside upper center", ncols=5, frameon=False, **options)


def as_data_uri(figure: Figure) -> str:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a name in a script that the font lacks
        figure.savefig(image, format="png")
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def label_of(text: str) -> str:
    shown = plain(text)
    return shown if len(shown) <= 50 else shown[:49] + "…"


def curve_figure(
    name: str,
    values: Floats,
    label: str = "",
    exact: Floats | None = None,
    pooled: float | None = None,
) -> Figure:
    """`values` are by round, and NaN where a round has none."""
    figure, (axes,) = new_figure()
    known = np.flatnonzero(np.isfinite(values))
    values, marker = values[known], "o" if len(known) < 10 else ""
    axes.plot(known + 1, values, color=BLUE, marker=marker, label=label, zorder=3)
    if exact is not None:
        axes.plot(np.arange(len(exact)) + 1, exact, color=ORANGE, marker=marker, label="exact sums")
    if pooled is not None:
        axes.axhline(pooled, color=GREY, linestyle="--", linewidth=1, label="pooled k-means")
    if values.max() > (4 if label else 30) * values.min() > 0 and pooled != 0:
        axes.set_yscale("log")
    count_rounds(axes)
    axes.set_ylabel(label_of(name), parse_math=False)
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
    names = [label_of(name) for name in features]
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
