"""The pictures of the report and of the link test. Users' text is never parsed as mathematics."""

import base64
import io
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from common.arrays import Floats, Ints
from common.errors import plain
from common.phy.tone_grid import ToneGrid

if TYPE_CHECKING:
    from airmeans.scan import Candidate
    from edge_server.link.linktest import LinkTest

_BLUE, _ORANGE, _GREY = "#1f5fa8", "#d9731a", "#555555"
_MAX_POINTS_DRAWN = 20_000
_MAX_TONES_DRAWN = 4000
_MAX_NAMES_LISTED = 10


def _figure(panels: int = 1, height: float = 3.6, **options: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(6.4, height), dpi=130, layout="constrained")
    axes = list(figure.subplots(panels, squeeze=False, **options)[:, 0])
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
    return figure, axes


def as_data_uri(figure: Figure) -> str:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a name in a script that the font lacks
        figure.savefig(image, format="png")
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def _label(text: str) -> str:
    shown = plain(text)
    return shown if len(shown) <= 50 else shown[:49] + "…"


def convergence_figure(
    inertia: Floats, label: str, exact: Floats | None, pooled: float | None
) -> Figure:
    figure, (axes,) = _figure()
    marker = "o" if len(inertia) < 10 else ""
    axes.plot(
        np.arange(len(inertia)) + 1, inertia, color=_BLUE, marker=marker, label=label, zorder=3
    )
    if exact is not None:
        axes.plot(
            np.arange(len(exact)) + 1, exact, color=_ORANGE, marker=marker, label="exact sums"
        )
    if pooled is not None:
        axes.axhline(pooled, color=_GREY, linestyle="--", linewidth=1, label="pooled k-means")
    if np.nanmax(inertia) > 4 * np.nanmin(inertia) > 0 and pooled != 0:
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    axes.set(xlabel="round", ylabel="inertia")
    axes.legend(frameon=False)
    return figure


def map_figure(
    features: tuple[str, ...],
    centroids: Floats,
    scale: Floats,
    points: Floats | None,
    labels: Ints | None,
) -> Figure:
    figure, (axes,) = _figure(height=4.8)
    rng = np.random.default_rng(0)
    if points is not None and labels is not None and len(points) > _MAX_POINTS_DRAWN:
        drawn = rng.choice(len(points), _MAX_POINTS_DRAWN, replace=False)
        points, labels = points[drawn], labels[drawn]
    names = [_label(name) for name in features]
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
        axes.scatter(
            points[:, 0],
            points[:, 1],
            s=size,
            c=colormaps["tab10"](labels % 10),
            alpha=0.45,
            linewidths=0,
        )
    size = 70 if len(centroids) <= 30 else 24
    axes.scatter(
        centroids[:, 0],
        centroids[:, 1],
        s=size,
        c="black",
        marker="X",
        edgecolors="white",
        linewidths=0.5,
    )
    axes.set_xlabel(names[0], parse_math=False)
    axes.set_ylabel(names[1], parse_math=False)
    return figure


def tones_figure(energy: Floats) -> Figure:
    figure, (axes,) = _figure(height=3.0)
    shown = energy[:_MAX_TONES_DRAWN]
    axes.scatter(
        np.arange(len(shown)), shown, s=np.clip(3000 / len(shown), 2, 16), c=_BLUE, linewidths=0
    )
    if (positive := shown[shown > 0]).size:
        axes.set_yscale("log")
        axes.set_ylim(np.quantile(positive, 0.01) / 2, positive.max() * 2)
    part = "" if len(shown) == len(energy) else f" (the first {len(shown)} of {len(energy)})"
    axes.set(xlabel=f"payload tone{part}", ylabel="received energy")
    return figure


def nodes_figure(nodes: dict[str, Floats], spacing_hz: float) -> Figure:
    """`nodes` holds rows of round, offset in ppm, residual in Hz and power in dB."""
    figure, (crystal, residual, power) = _figure(3, height=6.0, sharex=True)
    lines = []
    for rows in nodes.values():
        round, offset_ppm, residual_hz, power_db = rows.T
        lines += crystal.plot(round, offset_ppm, linewidth=1)
        residual.plot(round, residual_hz / spacing_hz, linewidth=0.6)
        power.plot(round, power_db, linewidth=0.6)
    for axes, limit in ((residual, 0.25), (power, 1.0)):
        for level in (-limit, limit):
            axes.axhline(level, color=_GREY, linestyle="--", linewidth=1)
    crystal.set(ylabel="crystal offset, ppm")
    residual.set(ylabel="offset left, spacings")
    power.set(ylabel="pilot power, dB", xlabel="round")
    power.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    if len(nodes) <= _MAX_NAMES_LISTED:
        names = [f" {_label(name)[:20]}" for name in nodes]  # a leading _ would hide a name
        legend = figure.legend(lines, names, loc="outside upper center", ncols=5, frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure


def linktest_figure(grid: ToneGrid, test: "LinkTest") -> Figure:
    figure, (band, sums) = _figure(2, height=6.4)
    page = next((page for page in test.pages[::-1] if page.found), test.pages[-1])
    energy = page.found.spectrum.energy if page.found else np.zeros(grid.size)
    level_db = 10 * np.log10(np.maximum(energy / page.expected.unit_energy, 1e-8))
    offset_khz = grid.signed * grid.spacing_hz / 1e3
    kinds = [
        ("unused", np.setdiff1d(np.arange(grid.size), grid.usable), "#bbbbbb", 4),
        ("payload", page.layout.payload, _BLUE, 4),
        ("empty", page.expected.empty, _GREY, 4),
        ("erased", page.layout.payload[page.reception.erased], "#c0392b", 8),
        ("pilots", np.concatenate(list(page.layout.pilots.values())), _ORANGE, 24),
    ]
    for name, bins, colour, size in kinds:
        band.scatter(offset_khz[bins], level_db[bins], s=size, c=colour, label=name, linewidths=0)
    band.set(xlabel=f"kHz from {grid.carrier_hz / 1e6:g} MHz", ylabel="energy over the target, dB")
    band.legend(ncols=5, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), markerscale=2)
    sums.scatter(test.true_sums, test.estimates, s=4, c=_BLUE, alpha=0.4, linewidths=0)
    sums.axline((0, 0), slope=1, color=_ORANGE, linewidth=1)
    sums.set(xlabel="true sum", ylabel="sum read from the air")
    return figure


def scan_figure(heard: list["Candidate"], quietest: "Candidate") -> Figure:
    figure, (spectrum, waterfall) = _figure(2, height=6.0, sharex=True, height_ratios=[1, 1.6])
    top_db = max(20.0, *(float(each.waterfall_db.max()) for each in heard))
    for each in heard:
        mhz = each.frequency_hz / 1e6
        spectrum.plot(mhz, each.waterfall_db.max(axis=0), color=_ORANGE, linewidth=0.6)
        spectrum.plot(mhz, each.mean_db, color=_BLUE, linewidth=0.8)
        extent = (mhz[0], mhz[-1], each.seconds, 0)
        image = waterfall.imshow(
            each.waterfall_db, aspect="auto", extent=extent, vmin=0, vmax=top_db
        )
    spectrum.axvspan(*quietest.frequency_hz[[0, -1]] / 1e6, color="#2e8b57", alpha=0.2)
    handles = [*spectrum.lines[:2], *spectrum.patches]
    figure.legend(
        handles, ["peak", "mean", "quietest"], loc="outside upper center", ncols=3, frameon=False
    )
    spectrum.set(ylabel="dB over the noise")
    limits_mhz = heard[0].frequency_hz[0] / 1e6, heard[-1].frequency_hz[-1] / 1e6
    waterfall.set(xlabel="MHz", ylabel="seconds of listening", xlim=limits_mhz)
    waterfall.ticklabel_format(useOffset=False)
    waterfall.grid(False)
    figure.colorbar(image, ax=waterfall, label="dB over the noise", location="bottom", aspect=50)
    return figure
