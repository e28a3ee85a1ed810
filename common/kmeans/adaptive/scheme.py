"""One round of the adaptive scheme at either end: the survey where it pays, and then trials."""

import functools

import numpy as np
from msgspec.structs import replace

from common.arrays import Floats
from common.errors import events, log
from common.jobs.census import Census
from common.kmeans.adaptive import tone_map
from common.kmeans.adaptive.schedule import RecordedSchedule, Schedule
from common.kmeans.adaptive.search import PACE, Search
from common.kmeans.adaptive.survey.server import Survey
from common.kmeans.adaptive.survey.tones import Counter, lit_pulls
from common.kmeans.scheme import BaseScheme, Heard, Holding, Sent, scales_in
from common.phy.tones import SILENCE, LitTones
from common.settings.experiment import Settings, Update, filled
from common.storage import under

SURVEY = "survey."  # begins its entries in the state
_PAPER_KEYS = ("min_cluster_size", "first_v_max", "v_max_margin", "reinit_std")
_TOO_MUCH_LOST = 30  # of `Heard.lost`: a fifth of the points after 13 rounds, or 1% after 55
_FEW_SWEEPS = 60  # times that a run carries the whole update


class AdaptiveScheme(BaseScheme):
    """`centroids` are the best so far. Those on the air may be on trial."""

    takes_erasures = True
    _survey: Survey | None = None

    def __init__(self, settings: Settings, clusters: int, features: int) -> None:
        super().__init__(settings, clusters, features)
        self._settings, self._counter = settings, Counter()
        self.map = tone_map.ToneMap(settings, clusters, features)

    @classmethod
    def with_defaults(cls, settings: Settings) -> Settings:
        numerals = tone_map.adaptive_numerals(settings).settings
        update = filled(settings.update, learning_rate=1.0)
        return replace(settings, numerals=numerals, update=update)

    def tones(self) -> int:
        return self.map.tones

    def needs_centroids(self, sent: Sent) -> bool:
        return "cells" not in sent

    def needs_utility(self, sent: Sent) -> bool:
        return "scales" in sent

    def takes_exact_sums(self, sent: Sent) -> bool:
        return self._settings.channel.is_exact and "scales" in sent

    def encode_all(self, held: Holding, sent: Sent, round: int) -> tuple[LitTones, Floats]:
        if "cells" in sent:
            lit = self._counter.lit(held.points, sent, self.tones())
        elif "pull_scales" in sent:
            lit = lit_pulls(held.sums(), sent, self.tones(), round)
        else:
            scales = scales_in(sent, "scales", (2 * self.clusters * (1 + self.features) + 2,))
            is_exact = self.takes_exact_sums(sent)
            lit = SILENCE if is_exact else self.map.encode(held.sums(), scales, round)
        return lit, np.zeros(0)

    def start(self, census: Census, devices: int) -> None:
        settings, most = self._settings, tone_map.MAX_LOOKS
        looks = most if settings.channel.is_exact else min(self.map.pull_looks, most)
        schedule = (RecordedSchedule if self.release else Schedule)(settings, self.tones(), looks)
        self._search = Search(settings, schedule, census, self.centroids)
        self._new_survey = functools.partial(Survey, settings, schedule, census)
        if schedule.counting_rounds(census, self.clusters) and self.release != "0.1":
            self._survey = self._new_survey(self.centroids)
        _warn_of_paper_keys(settings.update)
        _warn_of_few_sweeps(settings, self.tones(), looks)
        if not settings.adaptive.tone_budget and self.tones() > tone_map.USUAL_BUDGET:
            log.info("So wide a table takes %d tones a round (adaptive.tone_budget).", self.tones())

    def broadcast(self, round: int) -> dict[str, Floats]:
        if self._survey:
            return self._survey.broadcast()
        return {"centroids": self._search.on_air, "scales": self._search.beliefs.scales()}

    def update(self, heard: Heard) -> Floats | None:
        if self._hold(heard):
            return None
        if survey := self._survey:
            pull = survey.absorb(heard)
            self._follow()
            if survey.polish and survey.gives_way_to_trials(heard.round):
                self._search.beliefs.adopt(survey.polish)
                self._survey = None
            return pull
        reading = tone_map.Reading.of_exact(heard.exact) if heard.exact else self.map.read(heard)
        if not reading.silent:
            self._search.absorb(reading, heard.round, heard.share)
            self._follow()
        return reading.pull

    def _hold(self, heard: Heard) -> bool:
        """The others' pulls would undo what the lost devices have taught."""
        holds = heard.lost >= _TOO_MUCH_LOST
        if holds and not self.trouble:
            self.trouble = (
                f"From round {heard.round} the centroids stay as all the devices taught them, "
                "until those that are missing return."
            )
            events.warning("%s", self.trouble)
        if holds and self._survey:
            self._survey.conclude(heard.round)
            self._follow()
        self.trouble = self.trouble if holds else ""
        self.converged |= holds and self._settings.adaptive.early_stop
        return holds

    def _follow(self) -> None:
        """Take the result of the stage that is on. The trials start where the survey ends."""
        stage = self._survey or self._search
        self.centroids, self.converged = stage.centroids, stage.converged
        if self._survey:
            self._search.centroids = self._search.on_air = self.centroids

    def state(self) -> dict[str, Floats]:
        state = self._search.state()
        state = {k: x for k, x in state.items() if not (self.release and k.startswith(PACE))}
        survey = self._survey.state() if self._survey else {}
        return state | {SURVEY + name: value for name, value in survey.items()}

    def restore(self, state: dict[str, Floats]) -> None:
        self._search.restore(state)
        self._survey = None
        if own := under(SURVEY, state):
            self._survey = self._new_survey(self._search.centroids)
            self._survey.restore(own)
        self._follow()


def _warn_of_paper_keys(update: Update) -> None:
    changed = (key for key in _PAPER_KEYS if getattr(update, key) != getattr(Update(), key))
    if keys := ", ".join(f"update.{key}" for key in changed):
        log.warning("The adaptive scheme ignores %s: that needs `scheme: paper`.", keys)


def _warn_of_few_sweeps(settings: Settings, tones: int, looks: float) -> None:
    if looks < 0.5 and looks * settings.rounds < _FEW_SWEEPS:
        log.warning(
            "In %d tones the whole update takes %.1f rounds, so %d rounds may not be enough. "
            "Raise adaptive.tone_budget or rounds.",
            tones,
            1 / looks,
            settings.rounds,
        )
