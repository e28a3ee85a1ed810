"""A job is what the user computes. It knows no sockets, samples or files."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from common.arrays import Floats, Ints
from common.data.dataset import Dataset
from common.jobs.link import Call, Devices, Link, Outcome
from common.phy.tones import Reception
from common.plugins.registry import Need, Registry
from common.settings.experiment import Settings

DataUse = Literal["needed", "optional", "unused"]
Figures = dict[str, float | None]  # by column of rounds.csv
Tables = dict[str, Iterable[Sequence[object]]]  # by file name, each with its header
InitSource = Callable[[tuple[str, ...]], Floats | None]  # the experiment's `init`, by features


@dataclass
class JobState:
    """All that a job needs to carry on."""

    facts: dict[str, Any]  # plain JSON data
    arrays: dict[str, Any] = field(default_factory=dict)


class Job(ABC):
    name: str
    columns: tuple[str, ...]  # its own in rounds.csv, from `round` on
    curves: tuple[str, ...] = ()  # the columns that say how it is doing
    data: DataUse = "needed"
    needs: tuple[Need, ...] = ()  # the plug-ins that each node must have
    stops_at_rounds = True  # the experiment's; if not, its loop decides
    opening_numbers = 0  # that the nodes told before the first round
    labels: Ints | None = None  # one for each point, at the end, where those are at hand
    trouble = ""  # what kept the last round from doing any good

    def __init__(self, settings: Settings, dataset: Dataset | None, init: InitSource) -> None:
        """`dataset` is there if all the points are at hand. On radios it only scores the run."""
        self.settings, self.dataset, self._init = settings, dataset, init
        self.test = dataset.test if dataset else None

    @classmethod
    def with_defaults(cls, settings: Settings) -> Settings:
        """With the settings that it gives a default spelled out."""
        return settings

    @property
    def is_repeatable(self) -> bool:
        """Whether a node's answer can be worked out again from its points."""
        return False

    @property
    def must_save(self) -> bool:
        """Whether a resumed run must not go back past this point."""
        return False

    @abstractmethod
    def check(self) -> None:
        """Refuse what cannot run, before anything starts; and set `needs`."""

    @abstractmethod
    def start(self, link: Link, saved: JobState | None) -> None:
        """May fill in `settings` from what the nodes hold."""

    def simulated(self, nodes: Callable[[], Devices]) -> Devices:
        """`nodes` gives each its node's own code. A job may serve them all at once instead."""
        return nodes()

    @abstractmethod
    def call(self, round: int) -> Call: ...

    @abstractmethod
    def absorb(self, call: Call, outcome: Outcome) -> Figures: ...

    @abstractmethod
    def is_done(self, round: int) -> bool: ...

    @abstractmethod
    def state(self) -> JobState: ...

    @abstractmethod
    def finish(self, link: Link) -> tuple[dict[str, Any], Tables]:
        """Its entries in the summary, and its results."""

    @abstractmethod
    def notes(self, call: Call, outcome: Outcome) -> dict[str, Any]:
        """What a recording must keep of the last round, beside its samples."""

    @abstractmethod
    def replay(self, saved: JobState, reception: Reception, notes: dict[str, Any]) -> Call | None:
        """Absorb the next recorded round, in place of `start` and `absorb`."""

    @abstractmethod
    def replayed(self, saved: JobState) -> tuple[Tables, float, float]:
        """What the replay gave, its largest difference from the run's, and the size of that."""


def finals_of(summary: dict[str, Any]) -> Figures:
    """How a run ended, by curve."""
    return dict(summary.get("metrics", {"inertia": summary.get("inertia")}))


JOBS: Registry[type[Job]] = Registry("job")
