"""Learning at a device: the classes that it has, and its update in a round."""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from common.arrays import Floats, Ints
from common.errors import InputError, PeerError
from common.jobs.link import Sent
from common.jobs.tasks import Answer, Node, register_task
from common.learning.models import MODELS, model_of
from common.phy.encodings import VOTES
from common.plugins.guard import Guard
from common.protocol.wire import floats_in
from common.randomness import generator
from common.settings.experiment import Learn, Settings, filled

CLASSES, UPDATE = "airmeans.classes", "airmeans.learn"
_RATES = {"fedavg": 0.1, "vote": 0.003}


def recipe(settings: Settings) -> Learn:
    """The `learn` keys, with the defaults that follow from each other."""
    learn = filled(settings.learn, method="vote" if settings.learn.encoding in VOTES else "fedavg")
    encoding = "vote" if learn.method == "vote" else "two-tone"
    return filled(learn, encoding=encoding, learning_rate=_RATES[str(learn.method)])


def rate_in(learn: Learn, round: int) -> float:
    return (learn.learning_rate or 0) / math.pow(round, learn.decay)


def as_numbers(names: list[str]) -> Ints:
    """Only numbers cross the control link."""
    return np.frombuffer(json.dumps(names).encode(), np.uint8).astype(np.int64)


def names_in(arrays: Sent) -> list[str]:
    try:
        return [str(name) for name in json.loads(arrays["classes"].astype(np.uint8).tobytes())]
    except (KeyError, ValueError, TypeError, RecursionError):
        raise PeerError("classes that are no list of names") from None


def tell_classes(node: Node, sent: Sent) -> Answer:
    if node.labels is None and len(node.points):
        raise InputError("This node's data has no labels.", "Set its data.label_column.")
    names = [] if node.labels is None else np.unique(node.labels).tolist()
    return Answer(arrays={"classes": as_numbers(names)})


def update(node: Node, sent: Sent) -> Floats:
    """For FedAvg its change to the weights, by its share of the points; or else its votes."""
    settings, learn, names = node.settings, recipe(node.settings), names_in(sent)
    plugin, width = MODELS[learn.model], len(node.features)
    guard = node.state.setdefault("guard", Guard(plugin, settings.network))
    model = guard.call(model_of, plugin, width, len(names), settings.seed)
    weights = floats_in(sent, "weights", (sum(model.sizes.values()),))
    if not len(node.points):
        return 0 * weights
    if node.state.get("names") != names:
        node.state |= {"names": names, "classes": class_numbers(node.labels, names)}
    shift, scale = (floats_in(sent, name, (width,)) for name in ("shift", "scale"))
    votes, classes = learn.method == "vote", node.state["classes"]
    rng = generator(settings.seed, f"batches of {node.name}", node.round)
    drawn = _batches(rng, len(classes), learn.batch_size, 1 if votes else learn.local_steps)
    batches = (((node.points[rows] - shift) / scale, classes[rows]) for rows in drawn)
    rate = 1.0 if votes else rate_in(learn, node.round)  # a step of 1 gives the gradient itself
    trained = guard.call(model.trained, weights, batches, rate, int(rng.integers(2**62)))
    if not (np.abs(trained) < 1e30).all():
        raise InputError("The training has diverged.", "Lower learn.learning_rate, or standardize.")
    change: Floats = trained - weights
    if not votes:
        return change * (len(node.points) / float(floats_in(sent, "points_per_device", ())))
    abstains = np.abs(change) < learn.abstain_below
    abstains[model.places("running_mean")] = abstains[model.places("running_var")] = False
    return np.asarray(np.sign(change) * ~abstains)


def class_numbers(labels: Any, names: list[str]) -> Ints:
    own, codes = np.unique([] if labels is None else labels, return_inverse=True)
    numbers = {name: number for number, name in enumerate(names)}
    if labels is None or not numbers.keys() >= set(own.tolist()):
        cure = "Start every node before the run, with its data.label_column."
        raise InputError("A label is missing, or is none of the run's classes.", cure)
    return np.array([numbers[name] for name in own.tolist()], np.int64)[codes]


def _batches(rng: np.random.Generator, count: int, size: int, steps: int | None) -> Iterator[Ints]:
    """One epoch, unless `steps` is given. Batch norm cannot take a last batch of one point."""
    starts = range(0, count - (count > size > 1), size)
    for step in range(steps or len(starts)):
        if not (place := step % len(starts)):
            order = rng.permutation(count)
        yield order[starts[place] :][:size]


register_task(CLASSES, tell_classes)
register_task(UPDATE, update)
