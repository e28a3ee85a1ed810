"""A run beside exact sums, pooled k-means and the digital ways, where its points are at hand."""

import contextlib
import functools
import warnings
from typing import Any

import numpy as np
from msgspec.structs import replace

from airmeans.analysis.digital import WAYS, Problem
from airmeans.lab.runs import run_job
from airmeans.results.run import Run
from common.arrays import Floats
from common.data.dataset import Dataset
from common.errors import PluginError
from common.jobs.file_names import SUMMARY
from common.kmeans.kernels import PointSet
from common.kmeans.schemes import SCHEMES
from common.kmeans.start import Start
from common.settings.experiment import Channel, Network, Settings
from common.storage import write_json
from common.wording import quietly
from edge_server.run.cost import RATES
from edge_server.run.engine import Control

# In points × clusters × features; beyond it a baseline would take minutes.
_MAX_WORK, _MAX_EXACT_WORK = 1e8, 1e11
_WORK_OF_A_ROUND = 1e6  # the fixed cost, in the same terms
_AS_GOOD = 1.01
NAMES = {
    "sparse_sums": "sparse sums each round",
    "one_shot": "one shot of weighted local centroids",
    "raw_points": "the raw points, or a sample of them",
}


def exact_inertia(settings: Settings, start: Start, dataset: Dataset, rounds: int) -> Floats | None:
    """By round, of the same run with exact sums."""
    work = (dataset.points.size * len(start.centroids) + _WORK_OF_A_ROUND) * rounds
    is_here = settings.scheme in SCHEMES  # a run folder never loads its plug-in
    if is_here and not settings.channel.is_exact and 0 < work <= _MAX_EXACT_WORK:
        control, init = Control(), start.centroids * start.scale
        control.on_round = lambda round, _: control.stop.set() if round >= rounds else None
        network = Network(deadline_s=settings.network.deadline_s)
        ideal = replace(settings, channel=Channel("exact"), network=network)
        with quietly(), contextlib.suppress(PluginError):
            return run_job(ideal, dataset=dataset, init=init, control=control).rounds["inertia"]
    return None


def add_baselines(run: Run, dataset: Dataset) -> None:
    """To a clustering's summary, and to its file."""
    if run.features and "pooled_inertia" not in run.summary:
        run.summary.update(_compared(run, dataset))
        if run.folder and "cost" in run.summary and (run.folder / SUMMARY).exists():
            write_json(run.folder / SUMMARY, run.summary)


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


@functools.lru_cache(maxsize=128)
def _known(digest: str, clusters: int, standardize: bool) -> dict[Any, Any]:
    """A sweep's runs share their baselines, which take longer than a run does."""
    return {}


def _compared(run: Run, dataset: Dataset) -> dict[str, Any]:
    """The entries that this adds to the summary."""
    points, clusters, settings = dataset.points, len(run.centroids), run.experiment._settings
    if points.size * clusters > _MAX_WORK:
        return {}
    scale = (
        (points - points[0]).std(axis=0) if settings.data.standardize else np.ones(points.shape[1])
    )
    scale = np.where(scale > 0, scale, 1)
    known = _known(dataset.digest(), clusters, settings.data.standardize)
    if "pooled" not in known:
        known["pooled"] = pooled_inertia(points, clusters, scale)
    added: dict[str, Any] = {"pooled_inertia": known["pooled"]}
    if (
        "cost" not in run.summary
        or not run.summary["rounds"]
        or settings.channel.is_exact
        or settings.privacy.epsilon
    ):
        return added
    centre = points[0] + (points - points[0]).mean(axis=0)
    unit = float(np.abs((points - centre) / scale).max()) or 1.0
    problem = Problem((points - centre) / scale / unit, dataset.device, clusters, settings.seed)
    prepared = PointSet(problem.points, problem.device)
    final = prepared.sums((run.centroids - centre) / scale / unit)
    goal, digital = _AS_GOOD * final.inertia(scale * unit), {}
    for name, way in WAYS.items():
        key, best = (name, settings.seed), (0, np.inf)
        if known.get(key, (np.inf,))[0] > goal:  # no earlier run has needed as good a rung
            rungs = []
            for numbers, centroids in way(problem):
                rungs.append((numbers, prepared.sums(centroids).inertia(scale * unit)))
                if rungs[-1][1] <= goal:
                    break
            known[key] = rungs[-1][1] if rungs[-1][1] <= goal else 0, rungs
        for numbers, inertia in known[key][1]:
            best = (numbers, inertia) if inertia < 0.999 * best[1] or inertia <= goal else best
            if inertia <= goal:
                break
        resources = {rate: round(best[0] * each) for rate, each in RATES.items()}
        digital[name] = {
            "numbers": best[0],
            "resources": resources,
            "inertia": best[1],
            "as_good": best[1] <= goal,
        }
    spans = len(final.size) / len(np.unique(dataset.device))
    cost = run.summary["cost"] | {"digital": digital}
    return added | {"cost": cost | {"verdict": _verdict(cost, len(dataset.device_names), spans)}}


def _verdict(cost: dict[str, Any], devices: int, clusters_a_device: float) -> str:
    air, digital = cost["uplink_resources"], cost["digital"]
    rivals = [name for name in digital if digital[name]["as_good"]]
    if not rivals:
        return (
            "The air does better here: with 8 bits a number, no digital way came within 1% of it."
        )
    name = min(rivals, key=lambda name: digital[name]["numbers"])
    theirs = digital[name]["resources"]
    wins = [air[rate] < theirs[rate] for rate in RATES]
    lead = "The air is cheaper here" if all(wins) else "Digital is cheaper here"
    if any(wins) and not all(wins):
        lead = "The air is cheaper here only if digital numbers are not compressed"
    why = "pays for every device and cluster" if any(wins) else "has little to send"
    return (
        f"{lead}: {NAMES[name]} gets within 1% of this inertia with {theirs['compressed']:,} "
        f"resources ({theirs['uncompressed']:,} uncompressed), against {air['compressed']:,} on "
        f"the air. With {devices:,} devices, whose points lie in {clusters_a_device:.1f} clusters "
        f"each on average, digital {why}."
    )
