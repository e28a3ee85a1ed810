"""k-means at a node: its census, its part in a round, and its final labels."""

import numpy as np

from common import limits
from common.arrays import Floats
from common.errors import InputError, PeerError
from common.kmeans.census import Census
from common.kmeans.kernels import PointSet
from common.kmeans.local_sums import LocalSums
from common.kmeans.private.scheme import PrivateScheme
from common.kmeans.scheme import Scheme, Sent, SumsScheme
from common.kmeans.schemes import new_scheme
from common.phy.tones import LitTones
from common.protocol.messages import Request
from common.protocol.tasks import TASKS, Answer, Node, register_task
from common.protocol.wire import floats_in, pack_arrays

CENSUS, ROUND, SCORE = "airmeans.census", "airmeans.kmeans", "airmeans.score"
FEATURE_SCALE = "airmeans.feature_scale"  # nodes divide their points by it


def take_census(node: Node, sent: Sent) -> Answer:
    census = Census.of(node.points)
    return Answer(arrays={"mean": census.mean, "std": census.std})


def play_round(node: Node, sent: Sent) -> Answer:
    answer = _round_of(node, sent)
    if not (node.settings.audit and answer.lit):
        return answer
    tones = answer.lit.summed(node.state["scheme"].tones())
    return Answer(answer.lit, {**answer.arrays, "tones": tones})


def _round_of(node: Node, sent: Sent) -> Answer:
    points, centroids = _prepared(node, sent)
    if "scheme" not in node.state or node.state["scheme"].clusters != len(centroids):
        try:
            node.state["scheme"] = new_scheme(node.settings, *centroids.shape)
        except InputError:
            raise PeerError("more centroids than the experiment has tones for") from None
    scheme = node.state["scheme"]
    if isinstance(scheme, PrivateScheme):
        return Answer(scheme.encode_release(node.release, points, sent, node.round), {"report": ()})
    if not isinstance(scheme, SumsScheme):
        return _play_on_points(node, scheme, sent, points.sums(centroids))
    sums = points.sums(centroids, utility=scheme.needs_utility).with_empty_pairs(1, len(centroids))
    lit, report = scheme.encode_all(points, sums, sent, node.round), scheme.report_sums(sums)
    return Answer(lit, {"report": report} | _scores(node, sums, sent))


def _play_on_points(node: Node, scheme: Scheme, sent: Sent, sums: LocalSums) -> Answer:
    scores, points = _scores(node, sums, sent), node.points / sent[FEATURE_SCALE]
    sent = {name: array for name, array in sent.items() if name != FEATURE_SCALE}
    lit = LitTones.of(np.asarray(scheme.encode(points, sent, node.round))[None])
    return Answer(lit, {"report": scheme.report(points, sent, node.round), **scores})


def score(node: Node, sent: Sent) -> Answer:
    points, centroids = _prepared(node, sent)
    return Answer(None, _scores(node, points.sums(centroids), sent), points.labels(centroids))


def _scores(node: Node, sums: LocalSums, sent: Sent) -> dict[str, Floats]:
    """These only score the run; no update depends on them."""
    scores = {}
    if node.settings.telemetry:
        scores["inertia"] = np.array(sums.inertia(sent[FEATURE_SCALE]))
    if node.settings.audit:
        exact = sums.totals(len(sent["centroids"]))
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


def request_for(task: str, round: int, sent: Sent, scale: Floats | None = None) -> Request:
    arrays = pack_arrays(sent if scale is None else {**sent, FEATURE_SCALE: scale})
    return Request(TASKS[task].need, round, arrays)
