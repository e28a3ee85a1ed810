"""Sum known values over the air, and judge the bench by the result."""

import collections
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from common.arrays import Floats
from common.errors import InputError, PeerError
from common.jobs.link import Call
from common.jobs.tasks import LINKTEST, TASKS, known_values
from common.phy.encodings import VOTES
from common.phy.sum_code import SumCode, coding_for
from common.phy.tone_channel import receive
from common.phy.tones import LitTones
from common.randomness import device_ids
from common.settings.experiment import Channel, ChannelModel
from edge_server.link.diagnosis import Finding, findings, node_figures, node_troubles
from edge_server.link.radio_link import NO_PILOTS, RadioLink
from edge_server.link.sums import ASK_LINKTEST, CURES, RadioSum, sum_over_air
from edge_server.link.tone_test import ToneTest, largest_fault, run_tone_test
from edge_server.link.transmissions import Take
from edge_server.phy.calibration import LEVEL_TOLERANCE_DB

FORMAT_VERSION = 1
_LAW_SAMPLES, _MAX_LAW_DRAWS = 40_000, 400
_MAX_ERROR_OVER_LAW = 1.3
_MAX_BIAS = 0.15  # of the sum, beyond what chance explains
_MAX_RETAKES = 0.75  # of all captures
_MAX_UNUSABLE_PAGES = 3
_PAGES_KEPT = 200
_MOST_SHARED_VALUES = 5_000_000
_NO_SUMS = (*VOTES, "dither")  # a majority; and a sum of which a part is left for later rounds
_UNKNOWN = (
    "The cause is not known: sent alone, no node's tones showed images, sidebands, leak, "
    "compression or drift that would explain this. Send the results' folder to the maintainers."
)


@dataclass(frozen=True)
class LinkTest:
    result: dict[str, Any]
    true_sums: Floats  # (trials, values), with v_max = 1
    estimates: Floats
    last_sum: RadioSum | None
    tones: ToneTest | None  # if the sums gave a reason for it


def run_linktest(link: RadioLink, trials: int, values: int, encoding: str = "numerals") -> LinkTest:
    """It ends early on a bench that gives no sum."""
    code = SumCode(coding_for(values, 1.0, encoding), link.settings)
    devices = sum(len(node.devices) for node in link.nodes.values())
    if link.shared.account() and devices * values > _MOST_SHARED_VALUES:
        cause = f"The error law of {devices} devices with {values} values each is too much to draw."
        raise InputError(cause, f"Use --values {max(_MOST_SHARED_VALUES // devices, 1)} or fewer.")
    test = _Trials(link, code, min(math.ceil(_LAW_SAMPLES / (trials * values)), _MAX_LAW_DRAWS))
    stalled = []
    try:
        while len(test.estimates) < trials and test.unusable < _MAX_UNUSABLE_PAGES:
            test.run_one()
    except PeerError as error:
        stalled = [" ".join(str(error).splitlines())]
    nodes = {n: node_figures(link, n, test.powers[n]) for n in sorted(link.calibration.nodes)}
    seen = findings(link, test.pages, nodes)
    figures, troubles = test.judge_sums() if test.estimates else ({}, [])
    symptoms = node_troubles(link, nodes) or stalled
    causes = symptoms or _explained(troubles, seen)
    # The law excuses any noise and fading that were measured, but a radio's fault can cause both.
    ratio = figures.get("rms_error", 0) / (figures.get("law_selective") or math.inf)
    rough = [f"The error is {ratio:.1f} times a sound bench's."] * (ratio > _MAX_ERROR_OVER_LAW)
    is_noisy = figures.get("snr_db", math.inf) < link.calibration.snr_db - LEVEL_TOLERANCE_DB
    tones = run_tone_test(link) if causes or rough or is_noisy else None
    levels = tones.levels(link.grid) if tones else {}
    fault, named = largest_fault(link.grid, levels) or (None, "")
    said = {finding.kind: finding.text for finding in seen}
    if fault and (symptoms := symptoms or troubles or causes or rough):
        causes = [named, *(f"Perhaps as a result: {symptom}" for symptom in symptoms)]
    elif fault:
        said[fault] = named
    elif causes and (causes == troubles or any(x in causes[0] for x in (ASK_LINKTEST, NO_PILOTS))):
        causes.append(_UNKNOWN)
    result = {
        "format_version": FORMAT_VERSION,
        "trials": len(test.estimates),
        "values": values,
        "encoding": code.coding.encoding.name,
        **figures,
        "retakes": dict(test.faults),
        "nodes": nodes,
        "seen": said,
        "tones": levels,
        "fault": fault,
        "passed": not causes,
        "causes": [cause.replace(f" {ASK_LINKTEST}", "") for cause in causes],
        **link.shared.account(),
    }
    return LinkTest(result, np.array(test.true_sums), np.array(test.estimates), test.last, tones)


def _explained(troubles: list[str], seen: list[Finding]) -> list[str]:
    """The likeliest cause, and then the symptoms."""
    if seen and (
        seen[0].harm > 0.25 if troubles else seen[0].kind == "fading" and seen[0].harm > 1
    ):
        return [f"{seen[0].text} {seen[0].cure}", *troubles]
    return troubles


class _Trials:
    def __init__(self, link: RadioLink, code: SumCode, draws: int) -> None:
        self._link, self._code, self._draws = link, code, draws
        self.true_sums: list[Floats] = []
        self.estimates: list[Floats] = []
        self.faults: collections.Counter[str] = collections.Counter()
        self.powers: dict[str, list[float]] = collections.defaultdict(list)
        self.pages: collections.deque[Take] = collections.deque(maxlen=_PAGES_KEPT)
        self.last: RadioSum | None = None
        self.unusable = self._used = 0
        self._laws: list[list[list[Floats]]] = []
        self._noise_powers: list[float] = []
        self._memories: dict[str, dict[str, Any]] = collections.defaultdict(dict)

    def run_one(self) -> None:
        link, code, trial = self._link, self._code, len(self.estimates) + 1
        sent = {"count": float(code.coding.size)}
        call = Call(TASKS[LINKTEST].need, trial, sent, code.tones, code.coding)
        summed = self.last = sum_over_air(link, call, keep_faulty=True)
        names, noise_power = list(summed.devices), max(summed.reception.noise_power, 1e-30)
        values = known_values(link.settings.seed, trial, names, code.coding.size)
        lit = code.encode(values, trial, [self._memories[name] for name in names])
        faded = replace(lit, energy=lit.energy * self._pilot_powers(summed, lit))
        snr_db = link.calibration.snr_db

        def law(lit: LitTones, model: ChannelModel, snr_db: float, draws: int) -> list[Floats]:
            """The error law of any encoding: its sums over the per-tone model of the air."""
            channel = Channel(model, snr_db, len(link.receiver.antennas.live))
            ids = device_ids(names)
            heard = (receive(lit, code.tones, ids, channel, draw, trial) for draw in range(draws))
            return [code.decode(each, len(names), trial) for each in heard]

        is_sum = code.coding.encoding.name not in _NO_SUMS
        self.true_sums += [values.sum(axis=0)] if is_sum else law(lit, "exact", snr_db, 1)
        self.estimates.append(code.decode(summed.reception, len(names), trial))
        as_measured = law(faded, "selective", -10 * math.log10(noise_power), self._draws)
        selective = law(lit, "selective", snr_db, self._draws)
        self._laws.append([as_measured, selective, law(lit, "awgn", snr_db, self._draws)])
        self._noise_powers.append(noise_power)
        self.faults += summed.faults
        self._used += len(summed.pages)
        self.unusable += sum(bool(page.verdict.fault) for page in summed.pages)
        self.pages += [*summed.rejected, *summed.pages]

    def _pilot_powers(self, summed: RadioSum, lit: LitTones) -> Floats:
        """For each lit tone, its node's power on the page that carried it."""
        powers, nodes = np.ones((len(summed.answers), self._code.tones)), list(summed.answers)
        for page in summed.pages:
            for place, name in enumerate(nodes):
                reading = page.verdict.readings.get(name)
                if reading or name in page.verdict.faint:
                    self.powers[name].append(10 ** (reading.power_db / 10) if reading else 0.0)
                    powers[place, page.layout.tones] = page.weights[name]
        node_of = np.array([nodes.index(node) for node in summed.devices.values()])
        return np.asarray(powers[node_of[lit.device], lit.tone])

    def judge_sums(self) -> tuple[dict[str, float], list[str]]:
        truth = np.array(self.true_sums)
        error = np.array(self.estimates) - truth
        law_errors = np.array(self._laws) - truth[:, None, None]  # (trials, laws, draws, values)
        law, law_selective, law_awgn = np.sqrt(np.mean(law_errors**2, axis=(0, 2, 3))).tolist()
        size, chance = math.sqrt(float((truth**2).sum())) or 1.0, 4 / math.sqrt(truth.size)
        figures = {
            "snr_db": -10 * math.log10(float(np.mean(self._noise_powers))),
            "mean_error": float(error.mean()),
            "gain_error": float((error * truth).sum()) / size**2,
            "rms_error": math.sqrt(float(np.mean(error**2))),
            "law": law,
            "law_selective": law_selective,
            "law_awgn": law_awgn,
        }
        troubles, retakes = [], self.faults.total()
        if self.unusable >= _MAX_UNUSABLE_PAGES or retakes > _MAX_RETAKES * (self._used + retakes):
            fault = self.faults.most_common(1)[0][0]
            said = f"{retakes} captures could not be used, most as {fault}. {CURES[fault]}"
            return figures, [said]
        law_gains = np.einsum("tmdv,tv->m", law_errors, truth) / (self._draws * size**2)
        # The nodes' measured powers may excuse a gain. Of the encodings, only a vote may shrink.
        name, own_gain = self._code.coding.encoding.name, law_gains[1]
        excused = law_gains if name in VOTES else law_gains - own_gain
        if np.abs(figures["gain_error"] - excused).min() > _MAX_BIAS + 4 * law / size:
            said = f"The sum comes out {1 + figures['gain_error']:.2f} times its true size."
            if name not in VOTES and abs(own_gain) > _MAX_BIAS:
                said += f" The encoding {name!r} gives {1 + own_gain:.2f} on a sound bench"
                said += ": check its decode."
            troubles.append(said)
        if abs(figures["mean_error"]) > law * (_MAX_BIAS + chance):
            troubles.append(f"The sum is off by {figures['mean_error']:+.2f} on average.")
        if (ratio := figures["rms_error"] / (law or 1)) > _MAX_ERROR_OVER_LAW + chance:
            troubles.append(f"The error is {ratio:.1f} times what the error law allows.")
        return figures, troubles
