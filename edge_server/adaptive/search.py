"""The schedule: trials that relocate centroids and are kept or undone, then a long average."""

import math
from dataclasses import astuple, dataclass

import numpy as np

from common.arrays import Floats
from common.census import Census
from common.experiment import Settings
from common.randomness import generator
from edge_server.adaptive.beliefs import Beliefs
from edge_server.adaptive.moves import long_shot, make_move, promising_moves

_EXPLORE = 0.75
_TRIAL = 12
_SETTLE = 0.5
_MEMORY = 3.0
_CALM = 0.3
_COOL = 0.25
_PROBES = 0.3
_DOUBT = 0.5
_PATIENCE = 8
_LAST = 40
_GROW = 0.5
DEBUG = False


@dataclass
class Progress:
    age: float = 0
    heard: float = 0
    total: float = 0
    squares: float = 0
    best: float = -1
    best_variance: float = 0
    variance: float = 0
    trials: float = 0
    expected: float = 0
    doubt: float = 0
    idle: float = 0
    cooled: float = 0
    probe: float = -1
    probe_host: float = -1


class Search:
    def __init__(self, settings: Settings, census: Census, beliefs: Beliefs, looks: float) -> None:
        self._seed, self._beliefs = settings.seed, beliefs
        self._early_stop = settings.adaptive.early_stop
        self._last = _EXPLORE * settings.rounds
        self._length = max(
            4, round(_TRIAL * (settings.rounds / 300) ** _GROW * max(1, 1 / looks) ** 0.5)
        )
        self._settle = int(self._length * _SETTLE)
        self._unit = census.count * census.spread**2
        self._now = Progress()
        self._failures = np.zeros((2, len(beliefs.size)))
        self._moved = np.zeros((2, len(beliefs.size)))
        self._kept_centroids = np.zeros(beliefs.sse.shape)
        self._kept_beliefs = beliefs.values.copy()

    @property
    def converged(self) -> bool:
        return self._early_stop and self._now.cooled >= _LAST

    def pace(self, round: int) -> tuple[float, float]:
        now = self._now
        if now.cooled:
            return 30.0, _COOL * now.cooled
        if now.age < self._settle:
            return (_MEMORY if now.trials else 1.0), 0.0
        return 100.0, _CALM * (now.age - self._settle + 1)

    def _exploring(self, round: int) -> bool:
        bored = self._early_stop and self._now.idle >= _PATIENCE
        return round + self._length / 2 <= self._last and not bored and len(self._beliefs.size) > 1

    def after_round(self, round: int, centroids: Floats, inertia: float) -> Floats:
        now = self._now
        if now.cooled and not self._exploring(round):
            now.cooled += 1
            return centroids
        now.cooled = 0
        now.age += 1
        if now.age > self._settle:
            value = min(inertia / self._unit, 1e100)
            now.heard, now.total, now.squares = (
                now.heard + 1,
                now.total + value,
                now.squares + value**2,
            )
        elif now.probe >= 0 and self._beliefs.size[int(now.probe)] < 0.5:
            donor, host = int(now.probe), int(now.probe_host)
            centroids[donor] = centroids[host] - 0.8 * (centroids[donor] - centroids[host])
            self._beliefs.size[donor] = 1.0
            self._beliefs.sse[donor] = self._beliefs.sse[host] / 2
        if now.age < self._length:
            return centroids
        centroids = self._judge(round, centroids)
        now.age = now.heard = now.total = now.squares = 0
        if self._exploring(round):
            self._begin(round, centroids)
        else:
            now.cooled = 1
        return centroids

    def _judge(self, round: int, centroids: Floats) -> Floats:
        now = self._now
        mean = now.total / now.heard
        scatter = max(now.squares / now.heard - mean**2, 0) / max(now.heard - 1, 1)
        relative = scatter / (mean**2 + scatter + 1e-200)
        now.trials += 1
        now.variance += (relative - now.variance) * (1 if now.trials <= 2 else 0.3)
        variance = now.variance * mean**2
        tried = self._moved.any()
        noise = variance + now.best_variance
        keep = not tried or (mean - now.best) * now.doubt**2 + now.expected * noise <= 0
        if DEBUG:
            print(
                round,
                int(self._moved[0].sum()),
                now.probe,
                f"{mean:.5f} best {now.best:.5f} sd {math.sqrt(variance):.5f} exp {now.expected:.5f} doubt {now.doubt:.5f}",
                keep,
            )
        now.idle = 0 if mean < now.best * 0.998 - math.sqrt(noise) and keep else now.idle + 1
        if not keep:
            self._failures += self._moved
            self._beliefs.values[:] = self._kept_beliefs
            return self._kept_centroids.copy()
        self._failures *= 0.7
        now.best, now.best_variance = mean, variance
        self._kept_centroids, self._kept_beliefs = centroids.copy(), self._beliefs.values.copy()
        return centroids

    def _begin(self, round: int, centroids: Floats) -> None:
        now, rng = self._now, generator(self._seed, "relocate", round)
        moves = promising_moves(centroids, self._beliefs, self._failures)
        now.probe, probe = -1, False
        if not moves:
            shot = long_shot(self._beliefs, self._failures, rng)
            if _DOUBT * (shot.gain + shot.cost) / self._unit > math.sqrt(2 * now.best_variance):
                moves, probe = [shot], rng.random() < _PROBES
        self._moved[:] = 0
        now.expected = sum(move.cost - move.gain for move in moves) / self._unit
        now.doubt = _DOUBT * math.hypot(*(move.cost + move.gain for move in moves)) / self._unit
        for move in moves:
            make_move(move, centroids, self._beliefs, rng, probe)
            self._moved[0, move.donor] = self._moved[1, move.host] = 1
            if probe:
                now.probe, now.probe_host = move.donor, move.host

    def state(self) -> dict[str, Floats]:
        return {
            "progress": np.array(astuple(self._now), dtype=float),
            "failures": self._failures.copy(),
            "moved": self._moved.copy(),
            "kept_centroids": self._kept_centroids,
            "kept_beliefs": self._kept_beliefs,
        }

    def restore(self, state: dict[str, Floats]) -> None:
        self._now = Progress(*state["progress"].tolist())
        self._failures, self._moved = state["failures"].copy(), state["moved"].copy()
        self._kept_centroids, self._kept_beliefs = state["kept_centroids"], state["kept_beliefs"]
