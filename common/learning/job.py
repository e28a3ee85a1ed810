"""Learning at the server: the model's weights, their update from each sum, and their score."""

import math
import re
from typing import Any

import numpy as np
from msgspec.structs import replace

from common.data.dataset import Dataset
from common.data.sharing import with_features
from common.errors import InputError, changed_since_start, log
from common.jobs.census import Census, censuses_of_nodes
from common.jobs.job import JOBS, DataUse, Figures, JobState, Tables
from common.jobs.link import Call, Link, Outcome
from common.jobs.own_loop import OwnLoop
from common.jobs.tasks import TASKS
from common.learning import tasks
from common.learning.models import MODELS, log_odds, model_of
from common.limits import MAX_CLASSES
from common.phy.encodings import ENCODINGS, VOTES
from common.phy.sum_code import coding_for
from common.plugins.guard import Guard
from common.settings.experiment import LEARN, Settings, filled
from common.storage import under

WEIGHTS = "weights."  # begins their names in the state
_TESTS = 20  # in a run, by default
_LARGE_FEATURE, _LEAST_SPREAD = 50, 0.01
_FIRST_STATISTICS_STEP, _LEAST_STATISTICS_STEP = 0.5, 0.02


class LearnJob(OwnLoop):
    name, task, stops_at_rounds = LEARN, tasks.UPDATE, True
    columns = ("round", "devices", "tones", "accuracy", "test_loss", "clipped")
    data: DataUse = "needed"
    _is_scored = False

    @classmethod
    def with_defaults(cls, settings: Settings) -> Settings:
        if settings.data.builtin:
            return settings
        return replace(settings, data=filled(settings.data, label_column="label"))

    def check(self) -> None:
        super().check()
        self._learn = learn = tasks.recipe(self.settings)
        self.needs += (MODELS[learn.model].need, ENCODINGS[str(learn.encoding)].need)
        if learn.method == "fedavg" and (learn.encoding in VOTES or learn.abstain_below):
            cause = "learn.method is fedavg, but learn.encoding or abstain_below is for a vote."
            raise InputError(cause, "Set learn.method to vote.")
        if learn.method == "vote" and (learn.local_steps or 1) > 1:
            raise InputError("A vote is on one batch's gradient.", "Leave learn.local_steps out.")
        if self.dataset and self.dataset.labels is None:
            raise InputError("The data has no labels.", "Give data with data.label_column.")

    def start(self, link: Link, saved: JobState | None) -> None:
        super().start(link, saved)
        settings, self._link, self._width = self.settings, link, len(link.features)
        self._test = self.test and _aligned(self.test, link.features)
        if saved and saved.facts["inputs"] != list(link.features):
            raise changed_since_start("the features")
        self._facts = saved.facts if saved else self._opening(link)
        self._fixed = {n: np.array(self._facts[n]) for n in ("shift", "scale", "points_per_device")}
        self._fixed["classes"] = tasks.as_numbers(names := self._facts["classes"])
        plugin, seed = MODELS[self._learn.model], settings.seed
        self._guard = Guard(plugin, settings.network)
        self._model = model = self._guard.call(model_of, plugin, self._width, len(names), seed)
        named = under(WEIGHTS, saved.arrays) if saved else model.first
        if {n: x.shape for n, x in named.items()} != {n: x.shape for n, x in model.first.items()}:
            raise changed_since_start("the model's shape")
        self._weights, self.curves = model.flat(named), ("accuracy", "test_loss")
        shape = self._guard.call(model.logits, self._weights, np.zeros((2, self._width))).shape
        if len(shape) != 2 or shape[0] != 2 or shape[1] < len(names):
            cause = f"gives the shape {shape} for 2 points, and the data has {len(names)} classes"
            raise InputError(f"The {plugin} {cause}.", "Give a logit for each point and class.")
        size, learn = len(self._weights), self._learn
        v_max = 1.0 if learn.method == "vote" else None
        coding = coding_for(size, v_max, str(learn.encoding), learn.repeats)
        self._coding = coding if v_max else replace(coding, runs=tuple(model.sizes.values()))
        self.call(1)  # a refusal of it must come before the run begins
        if not self._test:
            log.warning("There is no data.test_file, so the accuracy is not known.")

    def _opening(self, link: Link) -> dict[str, Any]:
        """What the devices tell once: their classes and sizes, and their spread if it is wanted."""
        settings, data = self.settings, self.dataset
        if link.is_simulated and data and data.labels is not None:
            sizes, told = data.sizes().tolist(), [np.unique(data.labels).tolist()]
        else:
            sizes = [count for node in link.points().values() for count in node.values()]
            call = Call(TASKS[tasks.CLASSES].need, 0, {}, read=lambda _, told: tasks.names_in(told))
            told = list(link.query(call).values())
        if not (sum(sizes) and any(told)):
            raise InputError("No node holds a point with a label.", "Set their data.label_column.")
        seen = (data or self._test) if MODELS[self._learn.model].built_in else None
        shift, scale = np.zeros(self._width), np.ones(self._width)
        if settings.data.standardize:
            at_hand = [Census.of(data.points)] if link.is_simulated and data else []
            census = Census.merged(at_hand or list(censuses_of_nodes(link).values()))
            shift, scale = census.mean, np.where(census.std > 0, census.std, 1.0)
        elif seen and (largest := np.abs(seen.points[:1000]).max()) > _LARGE_FEATURE:
            log.warning("Features reach %g, which learns badly. Use --standardize.", largest)
        self.opening_numbers = len(sizes) * (1 + 2 * self._width * settings.data.standardize)
        if self._test and self._test.labels is not None:
            told.append(np.unique(self._test.labels).tolist())
        return {
            "inputs": list(link.features),
            "classes": _classes({name for names in told for name in names}),
            "devices": len(sizes),
            "points": sum(sizes),
            "points_per_device": sum(sizes) / len(sizes),
            "shift": shift.tolist(),
            "scale": scale.tolist(),
        }

    def call(self, round: int) -> Call:
        self.ask(self._coding, {"weights": self._weights})
        call = super().call(round)
        call.fixed = self._fixed
        return call

    def absorb(self, call: Call, outcome: Outcome) -> Figures:
        figures, model, weights = super().absorb(call, outcome), self._model, self._weights.copy()
        means, variances = model.places("running_mean"), model.places("running_var")
        before = weights[variances]
        if self._learn.method == "vote":
            votes, rate = np.sign(self.total), tasks.rate_in(self._learn, call.round)
            step = np.full(len(weights), rate)
            # Batch norm's statistics are voted on too, in steps that suit their own sizes.
            share = max(_FIRST_STATISTICS_STEP / math.sqrt(call.round), _LEAST_STATISTICS_STEP)
            step[means], step[variances] = share * np.sqrt(before), share * before
            weights += step * votes
        elif outcome.share:
            points = sum(sum(node.values()) for node in self._link.points().values())
            present = outcome.share * (points or self._facts["points"])  # a node may join late
            weights += self.total * (self._facts["points_per_device"] / present)
        weights[variances] = np.maximum(weights[variances], _LEAST_SPREAD * before)  # after noise
        self._weights = model.flat(model.named(weights))  # in the model's own precision
        every = self._learn.test_every or math.ceil(self.settings.rounds / _TESTS)
        self._is_scored = call.round % every == 0 or call.round in (1, self.settings.rounds)
        return figures | {"clipped": self.clipped} | (self._score() if self._is_scored else {})

    def _score(self) -> Figures:
        if test := self._test:
            points = (test.points - self._fixed["shift"]) / self._fixed["scale"]
            odds = log_odds(self._guard.call(self._model.logits, self._weights, points))
            classes = tasks.class_numbers(test.labels, self._facts["classes"])
            self.metrics = {"accuracy": float(np.mean(odds.argmax(axis=1) == classes))}
            loss = -float(odds[np.arange(len(odds)), classes].mean())
            self.metrics["test_loss"] = loss if math.isfinite(loss) else None
        return self.metrics

    def is_done(self, round: int) -> bool:
        return round >= self.settings.rounds

    def state(self) -> JobState:
        named = self._model.named(self._weights)
        facts = self._facts | super().state().facts
        return JobState(facts, {WEIGHTS + name: array for name, array in named.items()})

    def finish(self, link: Link) -> tuple[dict[str, Any], Tables]:
        if not self._is_scored:
            self._score()
        learn, facts = self._learn, self.state().facts
        shown = ["job", "task", "task_version", "metrics", "devices", "points", "classes"]
        shown += ["shift", "scale"] * self.settings.data.standardize
        own = {"model": learn.model, "method": learn.method, "encoding": learn.encoding}
        return {key: facts[key] for key in shown} | own | {"parameters": len(self._weights)}, {}


JOBS.add_built_in(LEARN, LearnJob)


def _classes(names: set[str]) -> list[str]:
    """By logit. Whole numbers keep their own places, so that a class may be absent."""
    if len(names) > MAX_CLASSES:
        cause = f"There are {len(names):,} different labels; the limit is {MAX_CLASSES:,}."
        raise InputError(cause, "Name the column of the classes with data.label_column.")
    if all(re.fullmatch(r"0|[1-9][0-9]{0,2}", name) for name in names):
        return [str(number) for number in range(max(map(int, names)) + 1)]
    return sorted(names)


def _aligned(test: Dataset, features: tuple[str, ...]) -> Dataset:
    """By name; or by place, if one side's columns have no names of their own."""
    is_bare = any(re.fullmatch(r"x0|column1", names[0]) for names in (test.features, features))
    if is_bare and len(test.features) == len(features):
        return test
    try:
        return with_features(test, features)
    except InputError:
        cause = f"The test set's {len(test.features)} features are not the data's {len(features)}."
        raise InputError(cause, "Give both the same columns.") from None
