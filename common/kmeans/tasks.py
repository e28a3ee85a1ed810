"""k-means at a node: its census, its part in a round, and its final labels."""

import functools
from collections.abc import Callable

import numpy as np

from common import limits
from common.arrays import Floats
from common.errors import InputError, PeerError
from common.jobs.tasks import Answer, Node, register_task
from common.kmeans.census import CENSUS as CENSUS
from common.kmeans.census import Census
from common.kmeans.kernels import PointSet
from common.kmeans.local_sums import LocalSums
from common.kmeans.scheme import Holding, Sent
from common.kmeans.schemes import new_scheme
from common.protocol.wire import floats_in

ROUND, SCORE = "airmeans.kmeans", "airmeans.score"
FEATURE_SCALE = "airmeans.feature_scale"  # nodes divide their points by it


def take_census(node: Node, sent: Sent) -> Answer:
    census = Census.of(node.points)
    return Answer(arrays={"mean": census.mean, "std": census.std})


def play_round(node: Node, sent: Sent) -> Answer:
    points, centroids = _prepared(node, sent)
    if "scheme" not in node.state or node.state["scheme"].clusters != len(centroids):
        try:
            node.state["scheme"] = new_scheme(node.settings, *centroids.shape)
        except InputError:
            raise PeerError("more centroids than the experiment has tones for") from None
    scheme = node.state["scheme"]

    @functools.cache
    def sums() -> LocalSums:
        found = points.sums(centroids, utility=scheme.needs_utility(sent))
        return found.with_empty_pairs(1, len(centroids))

    scores = _scores(node, sums, sent)  # first: a plug-in may change what it is given
    broadcast = {name: array for name, array in sent.items() if name != FEATURE_SCALE}
    lit, report = scheme.encode_all(Holding(points, sums, node.release), broadcast, node.round)
    audit = {"tones": lit.summed(scheme.tones())} if node.settings.audit else {}
    return Answer(lit, {"report": report, **scores, **audit})


def score(node: Node, sent: Sent) -> Answer:
    points, centroids = _prepared(node, sent)
    sums = points.sums(centroids)
    return Answer(None, _scores(node, lambda: sums, sent), points.labels(centroids))


def _scores(node: Node, sums: Callable[[], LocalSums], sent: Sent) -> dict[str, Floats]:
    """These only score the run; no update depends on them."""
    scores = {}
    if node.settings.telemetry:
        scores["inertia"] = np.array(sums().inertia(sent[FEATURE_SCALE]))
    if node.settings.audit:
        exact = sums().totals(len(sent["centroids"]))
        scores["audit"] = np.column_stack([exact.size, exact.pull, exact.sse])  # type: ignore[list-item]
    return scores


def _prepared(node: Node, sent: Sent) -> tuple[PointSet, Floats]:
    """The points in the run's units, and the checked centroids."""
    features = len(node.features)
    clusters = max(np.size(sent.get("centroids", ())) // max(features, 1), 1)
    if not features or clusters > limits.MAX_CLUSTERS:
        raise PeerError("centroids that do not fit the experiment")
    centroids = floats_in(sent, "centroids", (clusters, features))
    scale = floats_in(sent, FEATURE_SCALE, (features,))
    if not ((scale > 0).all() and np.abs(centroids).max() < 1e130):
        raise PeerError("a feature scale that is not positive, or a centroid out of range")
    if node.state.get("scale") != scale.tobytes():
        only_device = np.zeros(len(node.points), np.int64)
        with np.errstate(over="ignore"):  # no scale may make one point's fault stop the node
            points = np.clip(node.points / scale, -1e130, 1e130)
        node.state |= {"scale": scale.tobytes(), "set": PointSet(points, only_device)}
    return node.state["set"], centroids


register_task(CENSUS, take_census)
register_task(ROUND, play_round)
register_task(SCORE, score)
