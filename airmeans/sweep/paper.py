"""`sweep paper`: the runs and figures of Şahin's paper. docs/paper.md shows and discusses them."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np
from matplotlib.axes import Axes
from threadpoolctl import threadpool_limits

from airmeans.analysis.baselines import pooled_inertia
from airmeans.sweep import drawing
from airmeans.sweep.drawing import COLOURS, PAGE_WIDTH_IN, saved_figure
from airmeans.sweep.folder import MEDIANS, SweepFolder
from airmeans.sweep.grid import Fidelity, Grid, Point, as_json_data, seeds_from
from airmeans.sweep.table import cells_of
from airmeans.sweep.task import Result
from common.arrays import Floats
from common.data.scenarios import builtin_dataset, mall_tile_centres
from common.data.sharing import DEFAULT_NODES
from common.errors import InputError, log, plain
from common.kmeans.schemes import new_scheme
from common.settings.experiment_file import flat_settings, load_settings
from common.storage import write_csv
from edge_server.run.cost import RATES
from hardware.backends import is_real

CHANNELS = ("awgn", "flat", "selective")
SNRS_DB = (10.0, 20.0)
NUMERALS = tuple((base, digits) for digits in (1, 2, 3) for base in (3, 5))
MIN_SIZES = (0, 5)
BENCH_NUMERALS, SHOWN_AIR = (5, 2), ("selective", 10.0)
_DEVICES, _PER_NODE = 100, "data.devices_per_node"
_CHANNEL_NAMES = {"awgn": "AWGN", "flat": "Flat fading", "selective": "Selective fading"}
_S_MIN = r"$S_\mathrm{min}$"
_ADAPTIVE_COLOUR = "#7B3294"
_BENCH_MARKS = 8


def baseline_point(min_size: int) -> Point:
    return {"scheme": "paper", "update.min_cluster_size": min_size, "channel.model": "exact"}


def air_point(min_size: int, channel: str, snr_db: float, base: int, digits: int) -> Point:
    air = {"channel.model": channel, "channel.snr_db": snr_db}
    return baseline_point(min_size) | air | {"numerals.base": base, "numerals.digits": digits}


def adaptive_point(channel: str, snr_db: float) -> Point:
    unused = {"update.first_v_max": None, "update.reinit_std": None}
    return {"scheme": "adaptive", "channel.model": channel, "channel.snr_db": snr_db} | unused


def bench_point(point: Point, backend: str) -> Point:
    """On radios, only the audit gives each round's loss."""
    return point | {"radio.backend": backend, "audit": True}


def paper_grid(overrides: Mapping[str, object], seeds: int | None, fidelity: Fidelity) -> Grid:
    points = [baseline_point(min_size) for min_size in MIN_SIZES]
    airs = list(itertools.product(MIN_SIZES, CHANNELS, SNRS_DB))
    points += [air_point(*air, *code) for air in airs for code in NUMERALS]
    points += itertools.starmap(adaptive_point, itertools.product(CHANNELS, SNRS_DB))

    settings, mall = load_settings("mall", overrides), flat_settings(load_settings("mall"))
    varied = {key for point in points for key in point if point[key] is not None}
    free: tuple[str, ...] = ()
    if fidelity == "testbed":
        chosen = [*(air_point(*air, *BENCH_NUMERALS) for air in airs), adaptive_point(*SHOWN_AIR)]
        points += [bench_point(point, settings.radio.backend) for point in chosen]
        most = {_PER_NODE: math.ceil(_DEVICES / (len(settings.nodes) or DEFAULT_NODES))}
        settings, free = load_settings("mall", most | dict(overrides)), ("nodes", _PER_NODE)
    experiment = as_json_data(msgspec.to_builtins(settings))
    listed_seeds = seeds_from(settings.seed, seeds, len(points))
    for key, value in flat_settings(settings).items():
        fixed = key in varied or key.partition(".")[0] in ("data", "clusters", "init", "nodes")
        if fixed and not key.startswith(free) and (key in overrides or value != mall.get(key)):
            raise InputError(
                f"`sweep paper` chooses {plain(key)} itself.",
                "Leave it out, or sweep the mall with your own --grid.",
            )
    return Grid("paper", experiment, points, listed_seeds, fidelity)


def draw_paper(folder: SweepFolder) -> None:
    results = [folder.results_at(place) for place in range(len(folder.grid.points))]
    if any(len(of_point) < len(folder.grid.seeds) for of_point in results):
        log.warning("The paper's figures are drawn once every run has finished.")
        return
    figures = _Figures(folder, results)
    figures.write_medians()
    figures.draw_scenario()
    for min_size in MIN_SIZES:
        figures.draw_loss(min_size)
        figures.draw_centroids(min_size)
    figures.draw_adaptive()
    _draw_resources(folder)


class _Figures:
    def __init__(self, folder: SweepFolder, results: list[list[Result]]) -> None:
        self._folder, self._results = folder, results
        malls = (builtin_dataset("mall", seed).points for seed in folder.grid.seeds)
        with threadpool_limits(1):  # threads would change the last bits
            self._pooled = np.array([pooled_inertia(p, len(mall_tile_centres())) for p in malls])
        self._points = builtin_dataset("mall", folder.grid.seeds[0]).points

    def _at(self, point: Point) -> list[Result]:
        return self._results[self._folder.grid.points.index(point)]

    def _final(self, point: Point, score: str) -> Floats:
        return np.array([result.summary[score] for result in self._at(point)])

    def write_medians(self) -> None:
        keys = self._folder.grid.keys
        rows: list[list[Any]] = [[*keys, "loss", "loss_over_baseline", "inertia_over_pooled"]]
        for point in self._folder.grid.points:
            loss = self._final(point, "loss")
            baseline = self._final(baseline_point(point.get("update.min_cluster_size", 0)), "loss")
            by_seed = (loss, loss / baseline, self._final(point, "inertia") / self._pooled)
            rows.append([*cells_of(point, keys), *np.median(by_seed, axis=1).tolist()])
        write_csv(self._folder.path / MEDIANS, rows)

    def draw_scenario(self) -> None:
        with saved_figure(self._folder, "paper-scenario", 3.5, 3.6) as figure:
            axes = figure.subplots()
            self._map(axes, mall_tile_centres(), "100 tiles, and the first centroids")
            axes.set(xticks=range(0, 101, 10), yticks=range(0, 101, 10), ylabel="y (m)")

    def draw_loss(self, min_size: int) -> None:
        with saved_figure(self._folder, f"paper-loss-smin{min_size}", PAGE_WIDTH_IN, 5) as figure:
            panels = figure.subplots(len(SNRS_DB), len(CHANNELS), sharex=True, sharey=True)
            airs = itertools.product(SNRS_DB, CHANNELS)
            for axes, (snr_db, channel) in zip(panels.flat, airs, strict=True):
                for (base, digits), colour in zip(NUMERALS, COLOURS, strict=False):
                    point = air_point(min_size, channel, snr_db, base, digits)
                    style = "--" if base == 3 else "-"
                    self._loss(axes, point, colour, f"β = {base}, D = {digits}", style)
                self._loss(axes, baseline_point(min_size), "black", "Baseline (exact sums)", "-")
                adaptive = adaptive_point(channel, snr_db)
                self._loss(axes, adaptive, _ADAPTIVE_COLOUR, "Adaptive", "-.")
                axes.axhline(np.median(self._pooled), color="0.4", ls=":", label="Pooled k-means")
                axes.set(title=f"{_CHANNEL_NAMES[channel]}, {snr_db:g} dB")
                axes.set(xlabel="Round", ylabel="Loss (m²)")
                axes.margins(x=0)
                drawing.use_log_scale(axes, steps=(1, 1.5, 2, 3, 4, 6, 8))
                axes.label_outer()
            figure.suptitle(f"{_S_MIN} = {min_size}")
            drawing.legend_below(figure, 5 if self._folder.grid.fidelity == "simulate" else 4)

    def _loss(self, axes: Axes, point: Point, colour: str, label: str, style: str) -> None:
        rounds, loss = drawing.curves(self._at(point), "loss")
        drawing.draw_spread(axes, rounds, loss, colour, label=label, linestyle=style)
        self._mark_bench(axes, point, "loss", np.ones(1), colour)

    def _mark_bench(self, axes: Axes, point: Point, score: str, unit: Floats, colour: str) -> None:
        """The medians of the same seeds on radios, if the sweep has them."""
        grid = self._folder.grid
        backend = grid.experiment["radio"]["backend"]
        if (point := bench_point(point, backend)) in grid.points:
            rounds, scores = drawing.curves(results := self._at(point), score)
            shown = np.linspace(0, len(rounds) - 1, _BENCH_MARKS + 1).round().astype(int)[1:]
            radios = len(results[0].summary["radio"]["nodes"])
            label = f"Dots: on {radios} radios" + ("" if is_real(backend) else ", in simulated air")
            medians = np.median(scores / unit[:, None], axis=0)
            style: Any = {"mfc": colour, "mec": "black", "ms": 4, "mew": 0.6, "zorder": 5}
            axes.plot(rounds[shown], medians[shown], "o", label=label, clip_on=False, **style)

    def draw_centroids(self, min_size: int) -> None:
        points = {"Baseline": baseline_point(min_size)}
        for channel in CHANNELS:
            points[_CHANNEL_NAMES[channel]] = air_point(min_size, channel, 10.0, 5, 3)
        name = f"paper-centroids-smin{min_size}"
        with saved_figure(self._folder, name, PAGE_WIDTH_IN, 2.3) as figure:
            panels = figure.subplots(1, len(points), sharey=True)
            for axes, (title, point) in zip(panels, points.items(), strict=True):
                self._map(axes, np.array(self._at(point)[0].centroids), title)
            panels[0].set_ylabel("y (m)")
            figure.suptitle(f"{_S_MIN} = {min_size}; over the air, β = 5, D = 3 and 10 dB")

    def draw_adaptive(self) -> None:
        adaptive = adaptive_point(*SHOWN_AIR)
        lines = [
            (air_point(0, *SHOWN_AIR, 5, 2), COLOURS[3], f"β = 5, D = 2, {_S_MIN} = 0"),
            (air_point(5, *SHOWN_AIR, 5, 2), COLOURS[0], f"β = 5, D = 2, {_S_MIN} = 5"),
            (baseline_point(5), "black", f"Exact sums, {_S_MIN} = 5"),
            (adaptive, _ADAPTIVE_COLOUR, "Adaptive"),
        ]
        with saved_figure(self._folder, "paper-adaptive", PAGE_WIDTH_IN, 3.3) as figure:
            axes, beside = figure.subplots(1, 2, width_ratios=[3, 2])
            for point, colour, label in lines:
                rounds, inertia = drawing.curves(self._at(point), "inertia")
                ratio = inertia / self._pooled[:, None]
                drawing.draw_spread(axes, rounds, ratio, colour, label=label)
                self._mark_bench(axes, point, "inertia", self._pooled, colour)
            axes.axhline(1, color="0.4", ls=":", label="Pooled k-means")
            axes.set(title="Selective fading, 10 dB", xlabel="Round", ylabel="Inertia ÷ pooled")
            axes.margins(x=0)
            drawing.use_log_scale(axes, steps=(1, 1.5, 2, 3, 5, 7))
            self._map(beside, np.array(self._at(adaptive)[0].centroids), "Adaptive")
            beside.set_ylabel("y (m)")
            drawing.legend_below(figure, 3)

    def _map(self, axes: Axes, centroids: Floats, title: str) -> None:
        axes.plot(*self._points.T, ".", color="0.6", markersize=1.5, mew=0, rasterized=True)
        axes.plot(*centroids.T, "o", color=COLOURS[3], markersize=2.6, mec="black", mew=0.3)
        if outside := int(((centroids < 0) | (centroids > 100)).any(axis=1).sum()):
            title += f" ({outside} outside)"
        axes.set(title=title, xlim=(0, 100), ylim=(0, 100), aspect="equal", xlabel="x (m)")


def _draw_resources(folder: SweepFolder) -> None:
    grid, (clusters, features) = folder.grid, mall_tile_centres().shape
    paper, adaptive = (
        new_scheme(grid.settings_at(grid.points.index(point)), clusters, features)
        for point in (air_point(0, "awgn", 20.0, 5, 2), adaptive_point("awgn", 20.0))
    )
    devices = np.geomspace(1, 10_000, 100)
    per_number = RATES["compressed"] * devices
    updates = clusters * features * per_number
    of_paper, of_adaptive = (x.tones() + x.reported() * per_number for x in (paper, adaptive))
    lines = [
        (updates + clusters * per_number, "black", "-", "Without the air"),
        (updates, "black", "--", "Without the air, sizes left out"),
        (of_paper, COLOURS[3], "-", "Paper's scheme"),
        (paper.tones() + 0 * devices, COLOURS[3], "--", "Paper's scheme, sizes left out"),
        (of_adaptive, _ADAPTIVE_COLOUR, "-", "Adaptive"),
    ]
    with saved_figure(folder, "paper-resources", 4.5, 3.4) as figure:
        axes = figure.subplots()
        for resources, colour, style, label in lines:
            axes.plot(devices, resources, style, color=colour, label=label)
        axes.set(xlabel="Devices", ylabel="Uplink resources per round")
        axes.margins(x=0)
        for which in "xy":
            drawing.use_log_scale(axes, which, (1,))
        axes.legend()
