"""The pictures of the signal."""

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from airmeans.drawing import plots
from airmeans.drawing.plots import BLUE, GREY, ORANGE, RED, labels_in, new_figure
from common.arrays import Floats
from common.wording import natural_key
from edge_server.phy.calibration import LEVEL_TOLERANCE_DB, OFFSET_TOLERANCE
from edge_server.store.air_log import LOWEST_DB, ROLES, AirState, Example

_LEVEL = "dB over a node's tone"
_MARKS = {"u": ("#bbbbbb", 4), "e": (GREY, 4), "d": (BLUE, 4), "x": (RED, 10), "p": (ORANGE, 24)}
_DASHES = ("-", "--", ":", "-.")  # with ten colours each
_MOST_NAMED = 10 * len(_DASHES)
_TOO_MANY = "There are too many nodes to name here; nodes.csv has each one's figures."


def air_figures(air: AirState) -> dict[str, Figure]:
    figures = {"spectrum": spectrum_figure(air)} if air.waterfall else {}
    figures |= {"method": _method_figure(air.example)} if air.example else {}
    return figures | ({"errors": _errors_figure(np.array(air.errors))} if air.errors else {})


def spectrum_figure(air: AirState) -> Figure:
    figure, (band, waterfall) = new_figure(2, height=5.6, sharex=True)
    level_db, roles = np.array(air.spectrum_db), np.array(list(air.roles))
    half_khz = air.sample_rate_hz / 2e3
    offset_khz = np.linspace(-half_khz, half_khz, len(level_db), endpoint=False)
    for role, (colour, size) in _MARKS.items():
        own = roles == role
        plots.scatter(band, offset_khz[own], level_db[own], size, colour, label=ROLES[role])
    band.set(ylabel=_LEVEL)
    plots.legend_above(figure, markerscale=2)
    rows = np.array([np.frombuffer(row, np.uint8) for row in air.waterfall], float) + LOWEST_DB
    extent = (-half_khz, half_khz, 0.0, float(len(rows)))
    image = waterfall.imshow(
        rows, aspect="auto", extent=extent, vmin=rows.min(), vmax=20, interpolation="nearest"
    )
    waterfall.set(xlabel=f"kHz from {air.carrier_hz / 1e6:g} MHz", ylabel="captures ago")
    waterfall.xaxis.set_major_locator(ticker.MaxNLocator(4, symmetric=True))
    waterfall.yaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    waterfall.grid(False)
    figure.colorbar(image, ax=waterfall, label=_LEVEL, location="bottom", aspect=50)
    return figure


def _method_figure(example: Example) -> Figure:
    count, tones = len(example.sent), np.arange(len(example.total))
    ratios = [1] * count + [3.5]
    figure, axes = new_figure(count + 1, 2.3 + 0.45 * count, sharex=True, height_ratios=ratios)
    top = max(max(energy) for energy in example.sent.values()) or 1
    names = sorted(example.sent, key=natural_key)
    for number, (row, label) in enumerate(zip(axes, labels_in(figure, names), strict=False)):
        row.bar(tones, example.sent[names[number]], color=f"C{number}")
        row.set(yticks=[], ylim=(0, top))
        row.set_ylabel(label, rotation=0, ha="right", va="center", parse_math=False)
    axes[-1].bar(tones, example.total, color="#bbbbbb", label="all tones, added")
    axes[-1].plot(tones, example.heard, ".", color="black", label="as heard")
    axes[-1].set(xlabel=f"the first tones of round {example.round}", ylabel="energy")
    figure.legend(frameon=False, ncols=2, loc="outside lower center")
    return figure


def _errors_figure(errors: Floats) -> Figure:
    figure, (axes,) = new_figure(height=2.8)
    round, measured, law = errors.T
    axes.plot(round, measured, ".", color=BLUE, markersize=4, label="measured")
    axes.plot(round, law, ".-", color=ORANGE, markersize=1, linewidth=1, label="its law")
    axes.set(ylabel="error ÷ the sum", ylim=(0, None))
    plots.count_rounds(axes)
    plots.legend_above(figure)
    return figure


def timeline_figure(
    nodes: dict[str, Floats], stride: int, rounds: int, retakes: list[tuple[int, str]]
) -> Figure:
    causes = sorted({cause for _, cause in retakes})
    heights = [0.25 * min(len(nodes), _MOST_NAMED) + 0.5, 0.25 * len(causes) + 0.5]
    figure, (present, retaken) = new_figure(
        2, sum(heights) + 0.8, sharex=True, height_ratios=heights
    )
    for row, table in enumerate(nodes.values()):
        breaks = np.flatnonzero(np.diff(table[:, 0]) > stride) + 1
        spans = [
            (run[0] - stride + 0.5, len(run) * stride) for run in np.split(table[:, 0], breaks)
        ]
        present.broken_barh(spans, (row - 0.35, 0.7), color=BLUE)
    names = _node_labels(figure, nodes)
    present.set_yticks(range(len(names)), names, parse_math=False)
    present.set(ylim=(len(nodes) - 0.4, -0.6), ylabel="on the air")
    rows = [causes.index(cause) for _, cause in retakes]
    retaken.plot([round for round, _ in retakes], rows, "|", color=RED, markersize=9)
    retaken.set_yticks(range(len(causes) or 1), causes or ["none"])
    retaken.set(ylabel="retakes", xlim=(0.5, rounds + 0.5), ylim=(max(len(causes), 1) - 0.4, -0.6))
    plots.count_rounds(retaken)
    return figure


def sums_figure(sums: Floats) -> Figure:
    """`sums` has rows of the true sum and its estimate."""
    figure, (axes,) = new_figure(height=3.4)
    plots.scatter(axes, sums[:20_000, 0], sums[:20_000, 1], 4, BLUE, alpha=0.4)
    axes.axline((0, 0), slope=1, color=ORANGE, linewidth=1)
    axes.set(xlabel="true sum", ylabel="sum read from the air")
    return figure


def detectors_figure(rows: dict[str, Floats]) -> Figure:
    """Each table has a row for each round: the error, the SNR in dB and the share erased."""
    labels = ["error ÷ the sum", "SNR, dB", "share erased"]
    shown = [n for n in range(3) if any(np.isfinite(table[:, n]).any() for table in rows.values())]
    figure, panels = new_figure(len(shown), 1.6 * len(shown) + 0.8, sharex=True)
    for axes, column in zip(panels, shown, strict=True):
        for (name, table), style in zip(rows.items(), ("C0o-", "C1x-"), strict=False):
            round = np.arange(len(table)) + 1
            axes.plot(round, table[:, column], style, linewidth=0.5, markersize=3, label=name)
        axes.set_ylabel(labels[column])
    plots.count_rounds(panels[-1])
    plots.legend_above(figure, *panels[0].get_legend_handles_labels())
    return figure


def nodes_figure(nodes: dict[str, Floats], spacing_hz: float) -> Figure:
    """`nodes` holds rows of round, offset in ppm, residual in Hz and power in dB."""
    height = 6.0 + 0.06 * min(len(nodes), _MOST_NAMED)
    figure, (crystal, residual, power) = new_figure(3, height, sharex=True)
    lines = []
    for number, rows in enumerate(nodes.values()):
        round, offset_ppm, residual_hz, power_db = rows.T
        style = f"C{number % 10}{_DASHES[number // 10 % len(_DASHES)]}"
        lines += crystal.plot(round, offset_ppm, style, linewidth=1)
        residual.plot(round, residual_hz / spacing_hz, style, linewidth=0.5)
        power.plot(round, power_db, style, linewidth=0.5)
    for axes, limit in ((residual, OFFSET_TOLERANCE), (power, LEVEL_TOLERANCE_DB)):
        for level in (-limit, limit):
            axes.axhline(level, color=GREY, linestyle="--", linewidth=1)
    crystal.set(ylabel="crystal, ppm")
    residual.set(ylabel="after correction,\nin tone spacings")
    power.set(ylabel="pilot power, dB")
    plots.count_rounds(power)
    names = [f" {label}" for label in _node_labels(figure, nodes)]  # a leading _ would hide one
    if names:
        columns = min(38 // (max(map(len, names)) + 4), 5)
        for text in plots.legend_above(figure, lines, names, ncols=columns).get_texts():
            text.set_parse_math(False)
    return figure


def _node_labels(figure: Figure, nodes: dict[str, Floats]) -> list[str]:
    figure.set_label(_TOO_MANY)
    return labels_in(figure, nodes) if len(nodes) <= _MOST_NAMED else []
