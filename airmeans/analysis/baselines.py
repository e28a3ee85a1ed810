"""A run beside exact sums, pooled k-means and the digital ways, where its points are at hand."""

import contextlib
import functools
import hashlib
import warnings
from typing import Any

import numpy as np
from msgspec.structs import replace

from airmeans.analysis.cost import account
from airmeans.analysis.digital import WAYS, Problem, least_effort
from airmeans.lab.runs import run_job
from airmeans.results.run import Run
from common.arrays import Floats
from common.data.dataset import Dataset
from common.errors import PluginError, log
from common.jobs.file_names import SUMMARY
from common.kmeans.adaptive.survey.breathing import Cloud
from common.kmeans.schemes import SCHEMES
from common.kmeans.start import Start, census_numbers
from common.settings.experiment import Channel, Network, Settings
from common.storage import write_json
from common.wording import quietly
from edge_server.run.engine import Control

# In points × clusters × features; beyond it a baseline would take minutes.
_MAX_WORK, _MAX_EXACT_WORK = 1e8, 3e9
_WORK_OF_A_ROUND = 1e6  # the fixed cost, in the same terms
_AS_GOOD = 1.01
_SAMPLE_VALUES = 20_000
_FAR_OFF = 3.0  # times pooled k-means; a mere local minimum is seldom as bad


def exact_inertia(settings: Settings, start: Start, dataset: Dataset, rounds: int) -> Floats | None:
    """By round, of the same run with exact sums: as many rounds as a few seconds allow."""
    work = dataset.points.size * len(start.centroids) + _WORK_OF_A_ROUND
    rounds = min(rounds, int(_MAX_EXACT_WORK / work))
    is_here = settings.scheme in SCHEMES  # a run folder never loads its plug-in
    if is_here and not settings.channel.is_exact and rounds:
        control, init = Control(), start.centroids * start.scale
        control.on_round = lambda round, _: control.stop.set() if round >= rounds else None
        network = Network(deadline_s=settings.network.deadline_s)
        ideal = replace(settings, channel=Channel("exact"), network=network)
        with quietly(), contextlib.suppress(PluginError):
            return run_job(ideal, dataset=dataset, init=init, control=control).rounds["inertia"]
    return None


def add_baselines(run: Run, dataset: Dataset) -> None:
    """To a clustering's summary, and to its file."""
    summary, settings = run.summary, run.experiment._settings
    if not run.features or "pooled_inertia" in summary:
        return
    if (pooled := pooled_baseline(run, dataset.points)) is not None:
        summary["pooled_inertia"] = pooled
        has_rivals = not (settings.channel.is_exact or settings.privacy.epsilon)
        if has_rivals and "cost" in summary and summary["rounds"]:
            summary["cost"] = summary["cost"] | _digital_account(run, dataset)
    add_caution(run, dataset)
    if run.folder and "cost" in summary and (run.folder / SUMMARY).exists():
        write_json(run.folder / SUMMARY, summary)


def ratio_to_pooled(summary: dict[str, Any]) -> float | None:
    inertia, pooled = summary.get("inertia"), summary.get("pooled_inertia")
    is_whole = inertia is not None and not summary.get("unscored_nodes")
    return inertia / pooled if is_whole and pooled else None


def pooled_inertia(points: Floats, clusters: int, scale: Floats | float = 1.0) -> float:
    """scikit-learn's k-means++ with 10 starts, on all the points, in the data's units."""
    from sklearn.cluster import KMeans

    scaled = (points - points[0]) / scale
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # fewer distinct points than clusters
        model = KMeans(clusters, n_init=10, random_state=0).fit(scaled)
    inertia = float(np.sum(((scaled - model.cluster_centers_[model.labels_]) * scale) ** 2))
    rounding = points.size * (1e-12 * float(np.abs(points - points[0]).max())) ** 2
    return inertia if inertia > rounding else 0.0


def add_caution(run: Run, dataset: Dataset) -> None:
    """If a clustering is far worse than its points allow."""
    if not (run.features and run.summary["rounds"]):
        return
    settings, has_pooled = run.experiment._settings, "pooled_inertia" in run.summary
    ratio = ratio_to_pooled(run.summary) if has_pooled else _rough_ratio(run, dataset.points)
    if not (ratio and ratio > _FAR_OFF):
        return
    cure = "Raise rounds or channel.snr_db"
    cure += "." if settings.scheme == "adaptive" else ", or try scheme: adaptive."
    if settings.privacy.epsilon:
        cure = "Raise privacy.epsilon, narrow data.range, or ask for fewer clusters."
    ranges = {name.casefold(): span for name, span in (settings.data.range or {}).items()}
    for name, values in zip(run.features, dataset.points.T, strict=True):
        low, high = ranges.get(name.casefold(), (-np.inf, np.inf))
        if (outside := np.mean((values < low) | (values > high))) > 0.01:
            cure = f"data.range misses {outside:.0%} of the values of {name!r}: mend it."
    said = f"The result is far off: its inertia is about {ratio:.2g} times pooled k-means's. {cure}"
    run.summary["caution"] = said
    log.warning("%s", said)


def _rough_ratio(run: Run, points: Floats) -> float:
    """To a quick clustering of one sample, on another. It errs in the run's favour."""
    clusters, scale = len(run.centroids), _scale(points, run.experiment._settings)
    rng, count = np.random.default_rng(0), max(_SAMPLE_VALUES // points.shape[1], 10 * clusters)
    if count * clusters * points.shape[1] > _MAX_WORK / 10:
        return 1.0
    halves = (
        points[rng.integers(len(points), size=(2, min(count, len(points))))] - points[0]
    ) / scale
    unit = float(np.abs(halves).max()) or 1.0
    taught, judged = (Cloud(half / unit, np.ones(len(half)), in_order=False) for half in halves)
    fit = taught.breathe(taught.lloyd(taught.points[:clusters], 3), [clusters // 4 + 1] * 5, rng)
    own = judged.fit(((run.centroids - points[0]) / scale / unit).clip(-1e50, 1e50)).inertia
    return own / max(judged.fit(fit.centroids).inertia, 1e-4 * count / clusters**2)


def _scale(points: Floats, settings: Settings) -> Floats:
    std = (points - points[0]).std(axis=0) if settings.data.standardize else 0 * points[0]
    return np.where(std > 0, std, 1.0)


@functools.lru_cache(maxsize=128)
def _known(digest: str, clusters: int, standardize: bool) -> dict[str, float]:
    """A sweep's runs share their pooled k-means, which takes longer than a run does."""
    return {}


def pooled_baseline(run: Run, points: Floats) -> float | None:
    """The inertia of pooled k-means, unless the data is too large."""
    clusters, settings = len(run.centroids), run.experiment._settings
    if points.size * clusters > _MAX_WORK:
        return None
    digest = hashlib.sha1(np.ascontiguousarray(points).data).hexdigest()
    known = _known(digest, clusters, settings.data.standardize)
    if "pooled" not in known:
        known["pooled"] = pooled_inertia(points, clusters, _scale(points, settings))
    return known["pooled"]


def _digital_account(run: Run, dataset: Dataset) -> dict[str, Any]:
    """The entries that this adds to `cost`."""
    points, clusters, settings = dataset.points, len(run.centroids), run.experiment._settings
    scale = _scale(points, settings)
    centre = points[0] + (points - points[0]).mean(axis=0)
    unit = float(np.abs((points - centre) / scale).max()) or 1.0
    problem = Problem((points - centre) / scale / unit, dataset.device, clusters, settings.seed)
    final = problem.prepared.sums((run.centroids - centre) / scale / unit)
    goal = _AS_GOOD * final.inertia(scale * unit)
    rungs = {name: least_effort(way, problem, goal, scale * unit) for name, way in WAYS.items()}
    opening = census_numbers(settings, len(dataset.device_names), points.shape[1])
    return account(run, rungs, goal, opening)
