"""What a run takes from a node, and whether the node's owner allows it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from common.arrays import Floats, Ints
from common.data.dataset import Dataset
from common.errors import log, missing_package
from common.jobs.census import CENSUS
from common.jobs.tasks import LINKTEST
from common.kmeans import tasks
from common.kmeans.private.release import Question
from common.learning.tasks import CLASSES, UPDATE
from common.privacy.guarantee import LEFT_OUT
from common.privacy.mechanism import epsilon_of, rho_for
from common.protocol import messages as m
from common.reading.names import trimmed
from common.settings.experiment import DEFAULT_DELTA, Privacy, Settings
from edge_node.ledger import Account, Ledger, NotAllowed
from edge_node.settings import PERMISSIONS

# What each permission lets out, and how an experiment does without it.
_MEANINGS = {
    "audit": (
        "its exact tones, and its size, sum and squares in every cluster",
        "set audit to false",
    ),
    "telemetry": ("its exact inertia, and the text of its errors", "set telemetry to false"),
    "census": ("its exact mean and deviation", "give data.range"),
    "sizes": (
        "its exact reports in each round, such as its cluster sizes",
        "use the adaptive scheme",
    ),
}
_COUNT = "its exact number of points, and a digest of them"
_PRIVATE_TASKS = (tasks.ROUND, tasks.SCORE, LINKTEST)


@dataclass(frozen=True)
class Terms:
    """What a node has agreed to for one run."""

    settings: Settings
    tells_count: bool
    tasks: tuple[str, ...] | None  # None: any that is not `barred`
    barred: tuple[str, ...]
    tells_peaks: bool = True
    is_private: bool = False  # its tasks get no points, only `Consent.releaser`

    def check(self, request: m.Request) -> None:
        name = request.task.name
        if name in self.barred or (self.tasks is not None and name not in self.tasks):
            raise NotAllowed(f"The task {name!r} is not part of what this node agreed to.")
        if request.coding and request.coding.follows and not self.tells_peaks:
            raise NotAllowed("This node does not allow `sizes`, which a sum without v_max needs.")


@dataclass(frozen=True)
class Consent:
    ledger: Ledger
    allowed: tuple[str, ...] = PERMISSIONS

    def agree(self, welcome: m.Welcome, settings: Settings) -> Terms:
        """Raises `NotAllowed` at a run that needs more than the owner allows."""
        silent = replace(settings, telemetry=False, audit=False)
        if not welcome.features:
            log.info("This run uses none of the node's data.")
            if self.ledger.max_epsilon is not None:
                return Terms(silent, False, (LINKTEST,), ())
            quiet = replace(silent, telemetry=settings.telemetry and "telemetry" in self.allowed)
            return Terms(quiet, False, None, ())
        own_tasks = [need.name for need in welcome.needs if need.kind == "task"]
        if settings.privacy.epsilon and not own_tasks and settings.scheme == "adaptive":
            return Terms(silent, False, _PRIVATE_TASKS, (), is_private=True)
        self.check_without_noise(is_announced=bool(settings.privacy.epsilon))
        k_means, learns = not own_tasks, own_tasks == [UPDATE]
        wanted = {
            "audit": settings.audit and k_means,
            "telemetry": settings.telemetry,
            "census": learns or (k_means and not settings.data.range),
            "sizes": learns or (k_means and settings.scheme != "adaptive"),
        }
        tells_count = "census" in self.allowed or "sizes" in self.allowed
        refused = {n: _MEANINGS[n] for n in wanted if wanted[n] and n not in self.allowed}
        if k_means and not (tells_count or refused):
            refused["census or sizes"] = (_COUNT, "set privacy.epsilon")
        if refused:
            needs = "; ".join(f"{name} ({what})" for name, (what, _) in refused.items())
            cures = " and ".join(how for _, how in refused.values())
            raise NotAllowed(
                f"This run needs what the node's owner does not allow: {needs}.",
                f"In the experiment, {'run another job' if learns else cures}; "
                "or widen the node's --allow.",
            )
        on_air = "sums over its points" if k_means else f"the values of the task {own_tasks[0]!r}"
        told = [_COUNT] * tells_count + [_MEANINGS[name][0] for name in wanted if wanted[name]]
        log.info(
            "This run takes %s over the air, with no privacy guarantee; and over the network %s.",
            on_air,
            "; ".join(told) or "nothing of its data",
        )
        barred = (CENSUS,) * ("census" not in self.allowed)
        barred += () if k_means else (tasks.ROUND, tasks.SCORE)
        barred += () if learns else (CLASSES, UPDATE) + (CENSUS,) * (not k_means)
        return Terms(settings, tells_count, None, barred, tells_peaks="sizes" in self.allowed)

    def check_without_noise(self, is_announced: bool = False) -> None:
        if is_announced or self.ledger.max_epsilon is not None:
            raise NotAllowed(
                "This node can account for private runs alone, and this run adds no noise.",
                "Set privacy.epsilon and data.range, with the adaptive scheme.",
            )

    def releaser(
        self, series: int, node: str, privacy: Privacy, dataset: Dataset
    ) -> Callable[[Floats, Question], Ints]:
        """The only way to a private node's points. It takes the run's units, and a question."""
        try:
            rho = rho_for(privacy.epsilon or 0, privacy.delta)
        except ModuleNotFoundError as error:
            raise NotAllowed(str(missing_package(error, "A node in a private run"))) from None
        devices = tuple(map(trimmed, dataset.device_names))
        self.ledger.open(account := Account(series, node, dataset.split, devices, rho))
        log.info(
            "This run takes only counts and sums to which the node adds noise: "
            "(ε = %g, δ = %g)-differential privacy for each point. %s",
            privacy.epsilon,
            privacy.delta,
            LEFT_OUT,
        )
        if self.ledger.max_epsilon is None:
            log.warning(
                "Without --max-epsilon, the server chooses ε and δ, and no total over runs is "
                "enforced. This run takes ε = %.3g at δ = %g.",
                epsilon_of(rho, DEFAULT_DELTA),
                DEFAULT_DELTA,
            )

        def exact(scale: Floats, question: Question) -> Ints:
            with np.errstate(over="ignore"):  # the question's box takes an infinity in
                return question.exact(dataset.points / scale, dataset.device, len(devices))

        return lambda scale, asked: self.ledger.release(account, asked, lambda: exact(scale, asked))
