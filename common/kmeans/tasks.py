"""k-means at a node: its part in a round, and its final labels."""

import functools
from collections.abc import Callable

import numpy as np

from common import limits
from common.arrays import Bools, Floats
from common.errors import InputError, PeerError
from common.jobs.tasks import Answer, Node, register_task
from common.kmeans.kernels import PointSet
from common.kmeans.local_sums import LocalSums
from common.kmeans.scheme import Holding, Sent
from common.kmeans.schemes import new_scheme, scheme_of
from common.protocol.wire import floats_in
from common.settings.experiment import Settings

ROUND, SCORE = "airmeans.kmeans", "airmeans.score"
RESULT = "airmeans.result"  # centroids to score, where those on the air are on trial
FEATURE_SCALE = "airmeans.feature_scale"  # nodes divide their points by it


def play_round(node: Node, sent: Sent) -> Answer:
    points, centroids = _prepared(node, sent)
    if "scheme" not in node.state or node.state["scheme"].clusters != len(centroids):
        try:
            node.state["scheme"] = new_scheme(node.settings, *centroids.shape)
        except InputError:
            raise PeerError("more centroids than the experiment has tones for") from None
    scheme, present = node.state["scheme"], node.present

    @functools.cache
    def sums() -> LocalSums:
        found, devices = points.sums(centroids, utility=scheme.needs_utility(sent)), len(present)
        is_dense = devices == 1 or scheme.lights_zeros
        return found.with_empty_pairs(devices, len(centroids)) if is_dense else found

    scores = _scores(node, sums, sent, present)  # first: a plug-in may change what it is given
    broadcast = {name: array for name, array in sent.items() if name not in (FEATURE_SCALE, RESULT)}
    release = node.release and functools.partial(node.release, sent[FEATURE_SCALE])
    held = Holding(points, lambda: sums().only(present), release)
    lit, report = scheme.encode_all(held, broadcast, node.round)
    lit = lit.only(present)
    audit = {"tones": lit.summed(scheme.tones())} if node.settings.audit else {}
    return Answer(lit, {"report": report, **scores, **audit})


def serves_all_at_once(task: str, settings: Settings) -> bool:
    """A plug-in sees one device's points at a time."""
    return task == ROUND and scheme_of(settings).built_in


def score(node: Node, sent: Sent) -> Answer:
    points, centroids = _prepared(node, sent)
    sums = points.sums(centroids)
    return Answer(None, _scores(node, lambda: sums, sent, None), points.labels(centroids))


def _scores(
    node: Node, sums: Callable[[], LocalSums], sent: Sent, present: Bools | None
) -> dict[str, Floats]:
    """These only score the run; no update depends on them."""
    scores = {}
    if node.settings.telemetry:
        result = {**sent, "centroids": sent.get(RESULT)}
        scored = PointSet.sums(*_prepared(node, result)) if RESULT in sent else sums()
        scores["inertia"] = np.array(scored.inertia(sent[FEATURE_SCALE]))
    if node.settings.audit:
        exact = sums().only(present).totals(len(sent["centroids"]))
        scores["audit"] = np.column_stack([exact.size, exact.pull, exact.sse])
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
        device = np.zeros(len(node.points), np.int64) if node.device is None else node.device
        with np.errstate(over="ignore"):  # no scale may make one point's fault stop the node
            points = np.clip(node.points / scale, -1e130, 1e130)
        node.state |= {"scale": scale.tobytes(), "set": PointSet(points, device, at_a_node=True)}
    return node.state["set"], centroids


register_task(ROUND, play_round)
register_task(SCORE, score)
