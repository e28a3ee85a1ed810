"""One round of the adaptive scheme at either end: the survey where it pays, and then trials."""

import numpy as np
from msgspec.structs import replace

from common.arrays import Floats
from common.errors import events, log
from common.jobs.census import Census
from common.kmeans.adaptive.beliefs import Beliefs
from common.kmeans.adaptive.decoder import MAX_LOOKS, SILENCE, Decoder, Reading
from common.kmeans.adaptive.device import AdaptiveDevice
from common.kmeans.adaptive.schedule import RecordedSchedule, Schedule
from common.kmeans.adaptive.search import PACE, Search
from common.kmeans.adaptive.survey.server import Survey, counting_rounds
from common.kmeans.adaptive.survey.tones import SurveyDevice
from common.kmeans.adaptive.tone_map import USUAL_BUDGET, adaptive_numerals
from common.kmeans.local_sums import LocalSums, Totals
from common.kmeans.scheme import Heard, Holding, Sent, SumsScheme
from common.phy.tones import LitTones
from common.settings.experiment import Settings, Update, filled
from common.storage import under

SURVEY = "survey."  # begins its entries in the state
_FULL_STEP = 1.2  # with `MAX_LOOKS`, this makes about one Lloyd step
_PAPER_KEYS = ("min_cluster_size", "first_v_max", "v_max_margin", "reinit_std")
_TOO_MUCH_LOST = 30  # of `Heard.lost`: a fifth of the points after 13 rounds, or 1% after 55
_FEW_SWEEPS = 60  # times that a run carries the whole update


class AdaptiveScheme(SumsScheme):
    """`centroids` are the best so far. Those on the air may be on trial."""

    takes_erasures = True
    _holds = False

    def __init__(self, settings: Settings, clusters: int, features: int) -> None:
        super().__init__(settings, clusters, features)
        self._decoder = Decoder(settings, clusters, features)
        self._device = AdaptiveDevice(settings, clusters, features)
        self._survey_device = SurveyDevice(self.tones())
        self.scales = 2 * clusters * (1 + features) + 2

    @classmethod
    def with_defaults(cls, settings: Settings) -> Settings:
        update = filled(settings.update, learning_rate=1.0)
        return replace(settings, numerals=adaptive_numerals(settings).settings, update=update)

    def tones(self) -> int:
        return self._decoder.map.tones

    def encode_sums(self, sums: LocalSums, scales: Floats, round: int) -> LitTones:
        return self._device.encode(sums, scales, round)

    def needs_centroids(self, sent: Sent) -> bool:
        return "cells" not in sent

    def needs_utility(self, sent: Sent) -> bool:
        return "scales" in sent

    def encode_all(self, held: Holding, sent: Sent, round: int) -> tuple[LitTones, Floats]:
        if "cells" in sent:
            return self._survey_device.encode_counts(held.points, sent), np.zeros(0)
        if "pull_scales" in sent:
            return self._survey_device.encode_pulls(held.sums(), sent, round), np.zeros(0)
        return super().encode_all(held, sent, round)

    def start(self, census: Census, devices: int) -> None:
        settings = self._settings
        assert settings.update.learning_rate is not None
        self._full_step = _FULL_STEP * settings.update.learning_rate
        self._points, self._on_air = census.count, self.centroids
        exact = settings.channel.is_exact
        self._usual_looks = MAX_LOOKS if exact else min(self._decoder.map.pull_looks, MAX_LOOKS)
        schedule = (RecordedSchedule if self.release else Schedule)(settings, self._usual_looks)
        self._beliefs = Beliefs(census, self.centroids, schedule.haste)
        self._search = Search(settings.seed, census, schedule, self._beliefs)
        self._low, self._high = census.fence
        self._census, self._schedule = census, schedule
        self._survey: Survey | None = None
        pays = counting_rounds(settings, schedule, census, self.clusters, self.tones())
        if pays and self.release != "0.1":
            self._survey = Survey(settings, schedule, census, self.centroids, self.tones())
        _warn_of_paper_keys(settings.update)
        _warn_of_few_sweeps(settings, self.tones(), self._usual_looks)
        if not settings.adaptive.tone_budget and self.tones() > USUAL_BUDGET:
            log.info("So wide a table takes %d tones a round (adaptive.tone_budget).", self.tones())

    def broadcast(self, round: int) -> dict[str, Floats]:
        if self._survey:
            return self._survey.broadcast()
        return {"centroids": self._on_air, "scales": self._beliefs.scales()}

    def update(self, heard: Heard) -> Floats | None:
        survey = self._survey
        if self._hold(heard):
            return None
        if not survey:
            return super().update(heard)
        if heard.energy.max() < SILENCE and not survey.expects_silence:
            return None
        pull = survey.absorb(heard)
        self._follow(survey)
        if survey.polish and survey.gives_way_to_trials(heard.round):
            squared = self._census.spread**2
            polish, self._survey = survey.polish, None
            self._beliefs.adopt(polish.size, polish.utility * squared, polish.sse * squared)
        return pull

    def _hold(self, heard: Heard) -> bool:
        """The others' pulls would undo what the lost devices have taught."""
        holds = heard.lost >= _TOO_MUCH_LOST
        if holds and not self._holds:
            events.warning(
                "From round %d the centroids stay as all the devices taught them, "
                "until those that are missing return.",
                heard.round,
            )
        if holds and self._survey:
            self._survey.conclude(heard.round)
            self._follow(self._survey)
        self._holds = holds
        self.converged |= holds and self._settings.adaptive.early_stop
        return holds

    def _follow(self, survey: Survey) -> None:
        self._on_air = self.centroids = survey.centroids
        self.converged = survey.converged

    def decode(self, heard: Heard) -> Totals:
        return self._decoder.read(heard)

    def move(self, totals: Totals, heard: Heard) -> None:
        round, share = heard.round, heard.share
        reading = totals if isinstance(totals, Reading) else Reading.of_exact(totals)
        if reading.silent:
            return
        baseline = reading.baseline * self._points
        inertia = baseline + reading.excess / share
        self._beliefs.absorb(reading.statistics / share, reading.statistic_looks, inertia)
        step, jitter = self._step(reading, share, self._search.calm(round, reading.pull))
        moved = self._on_air + step
        cooled = inertia - jitter * self._schedule.weighs_all_evidence
        self._search.follow(round, moved, cooled, baseline)
        self._put_on_air(self._fenced(moved))
        self._beliefs.bound(self._on_air)

    def _put_on_air(self, centroids: Floats) -> None:
        self._on_air, self.converged = centroids, self._search.converged
        self.centroids = self._fenced(self._search.best(centroids, self.centroids))

    def _fenced(self, centroids: Floats) -> Floats:
        fenced: Floats = np.minimum(np.maximum(centroids, self._low), self._high)
        return fenced

    def _step(self, reading: Reading, share: float, calm: Floats | float) -> tuple[Floats, float]:
        """Towards each cluster's mean: the further, the better its pull was heard.

        Also gives the inertia that such steps keep adding, and that cooling would take away.
        """
        looks = reading.pull_looks
        rate = self._full_step / share * looks / (looks + (1 + calm * self._usual_looks))
        size = np.maximum(self._beliefs.size, 1.0)[:, None]
        radius = np.sqrt(self._beliefs.sse / size)
        step: Floats = np.minimum(np.maximum(rate * reading.pull / size, -radius), radius)
        jitter = float((size * step**2 / (2 * share * rate + 1e-9)).sum())
        return step, jitter / min(self._usual_looks, 1)

    def state(self) -> dict[str, Floats]:
        state = {"centroids": self._on_air, PACE + "best": self.centroids}
        state |= self._beliefs.state() | self._search.state()
        state = {k: x for k, x in state.items() if not (self.release and k.startswith(PACE))}
        survey = self._survey.state() if self._survey else {}
        return state | {SURVEY + name: value for name, value in survey.items()}

    def restore(self, state: dict[str, Floats]) -> None:
        self._beliefs.restore(state)
        self._search.restore(state)
        self.centroids = state.get(PACE + "best", state["centroids"])
        self._put_on_air(state["centroids"])
        self._survey = None
        if own := under(SURVEY, state):
            begun = self._census, self.centroids, self.tones()
            self._survey = Survey(self._settings, self._schedule, *begun)
            self._survey.restore(own)
            self._follow(self._survey)


def _warn_of_paper_keys(update: Update) -> None:
    keys = [
        f"update.{key}" for key in _PAPER_KEYS if getattr(update, key) != getattr(Update(), key)
    ]
    if keys:
        log.warning("The adaptive scheme ignores %s: that needs `scheme: paper`.", ", ".join(keys))


def _warn_of_few_sweeps(settings: Settings, tones: int, looks: float) -> None:
    if looks < 0.5 and looks * settings.rounds < _FEW_SWEEPS:
        log.warning(
            "In %d tones the whole update takes %.1f rounds, so %d rounds may not be enough. "
            "Raise adaptive.tone_budget or rounds.",
            tones,
            1 / looks,
            settings.rounds,
        )
