"""Sum known values over the air, and judge the bench by the result."""

import collections
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from common.arrays import Floats
from common.phy.sum_code import SumCode, coding_for
from common.phy.tone_channel import receive
from common.phy.tone_grid import ToneGrid
from common.phy.tones import LitTones
from common.protocol import messages as m
from common.protocol.tasks import LINKTEST, TASKS, known_values
from common.protocol.wire import pack_arrays
from common.randomness import device_ids
from common.settings.experiment import Channel, ChannelModel
from edge_server.link.calibrator import level_trouble
from edge_server.link.pages import CapturedPage
from edge_server.link.radio_link import RadioLink
from edge_server.link.sums import CURES, sum_over_air
from edge_server.phy.calibration import LEVEL_TOLERANCE_DB, OFFSET_TOLERANCE
from edge_server.phy.tracking import correction_hz

FORMAT_VERSION = 1
_LAW_SAMPLES, _MAX_LAW_DRAWS = 40_000, 400
_MAX_ERROR_OVER_LAW = 1.3
_MAX_BIAS = 0.15  # of the sum, beyond what chance explains
_MAX_RETAKES = 0.3  # of all captures


@dataclass(frozen=True)
class LinkTest:
    result: dict[str, Any]
    true_sums: Floats  # (trials, values), of the rounded values, with v_max = 1
    estimates: Floats
    last_page: CapturedPage


def run_linktest(link: RadioLink, trials: int, values: int, encoding: str = "numerals") -> LinkTest:
    settings = link.settings
    code = SumCode(coding_for(values, 1.0, encoding), settings, settings.network.patience_s)
    draws = min(math.ceil(_LAW_SAMPLES / (trials * values)), _MAX_LAW_DRAWS)
    true_sums, estimates, laws, noise_powers = [], [], [], []
    faults: collections.Counter[str] = collections.Counter()
    powers_db = collections.defaultdict(list)
    pages = 0
    for trial in range(1, trials + 1):
        arrays = pack_arrays({"count": float(values)})
        request = m.Request(TASKS[LINKTEST].need, trial, arrays, code.coding)
        collected = sum_over_air(link, request, code.tones, keep_faulty=True)
        names, noise_power = list(collected.answers), collected.reception.noise_power
        lit = code.encode(known_values(settings.seed, trial, names, values))
        # At the SNR that was asked for: a bench that is noisier than that has failed.
        simulated = functools.partial(_simulated, code, lit, names, link.calibration.snr_db, trial)
        true_sums.append(simulated("exact", 1)[0])
        estimates.append(code.decode(collected.reception, len(names)))
        laws.append([simulated(model, draws) for model in ("selective", "awgn")])
        noise_powers.append(noise_power)
        faults += collected.faults
        pages += len(collected.pages)
        for name, reading in collected.pages[-1].verdict.readings.items():
            powers_db[name].append(reading.power_db)
    truth, estimate = np.array(true_sums), np.array(estimates)
    law_errors = np.array(laws) - truth[:, None, None]  # (trials, models, draws, values)
    law_selective, law_awgn = np.sqrt(np.mean(law_errors**2, axis=(0, 2, 3))).tolist()
    size = math.sqrt(float((truth**2).sum())) or 1.0
    result: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "trials": trials,
        "values": values,
        "encoding": code.coding.encoding.name,
        "snr_db": -10 * math.log10(max(float(np.mean(noise_powers)), 1e-30)),
        "mean_error": float(np.mean(estimate - truth)),
        "gain_error": float(((estimate - truth) * truth).sum()) / size**2,
        "rms_error": math.sqrt(float(np.mean((estimate - truth) ** 2))),
        "law_selective": law_selective,
        "law_awgn": law_awgn,
        "retakes": dict(faults),
        "nodes": {
            name: node_figures(link, name, powers_db[name])
            for name in sorted(link.calibration.nodes)
        },
    }
    causes = node_troubles(link, result["nodes"])
    if faults.total() > _MAX_RETAKES * (pages + faults.total()):
        fault = faults.most_common(1)[0][0]
        cure = "" if causes else f" {CURES[fault]}"
        causes.append(f"{faults.total()} captures failed their check, most as {fault}.{cure}")
    # An encoding such as `vote` shrinks the sum even on a perfect bench.
    law_gains = np.einsum("tmdv,tv->m", law_errors, truth) / (draws * size**2)
    causes += _sum_troubles(result, law_gains, chance=4 * law_selective / size, count=truth.size)
    result |= {"passed": not causes, "causes": causes}
    return LinkTest(result, truth, estimate, collected.pages[-1])


def _simulated(
    code: SumCode,
    lit: LitTones,
    names: list[str],
    snr_db: float,
    trial: int,
    model: ChannelModel,
    draws: int,
) -> list[Floats]:
    """The error law of any encoding: its sums over the per-tone model of the air."""
    channel, ids = Channel(model, snr_db), device_ids(names)
    heard = (receive(lit, code.tones, ids, channel, draw, trial) for draw in range(draws))
    return [code.decode(each, len(names)) for each in heard]


def node_figures(link: RadioLink, name: str, pilots_db: list[float]) -> dict[str, float]:
    """Power is from the pilots once there are enough of them, else from the calibration."""
    grid, node = ToneGrid(link.settings.radio), link.calibration.nodes[name]
    residual_hz = node.offset_ppm * 1e-6 * grid.carrier_hz + correction_hz(grid, node)
    return {
        "offset_ppm": node.offset_ppm,
        "residual_spacings": residual_hz / grid.spacing_hz,
        "gain_db": node.gain_db,
        "power_db": float(np.mean(pilots_db)) if len(pilots_db) >= 10 else node.power_db,
    }


def node_troubles(link: RadioLink, nodes: dict[str, dict[str, float]]) -> list[str]:
    """Each cause, with its cure."""
    radio, dispatcher = link.settings.radio, link.dispatcher
    causes = [f"Node {name!r} is left out: {why}." for name, why in link.troubles.items()]
    if absent := dispatcher.missing(dispatcher.joined()):
        causes.append(f"No answer from {absent}. Start them, and check their --server address.")
    for name, figures in nodes.items():
        spacings, power_db = abs(figures["residual_spacings"]), figures["power_db"]
        if spacings > OFFSET_TOLERANCE:
            cure = CURES["drifted"]
            if not radio.correct_frequency:
                cure = "Frequency correction is off: set radio.correct_frequency to true."
            causes.append(f"Node {name!r} is {spacings:.1f} tone spacings off frequency. {cure}")
        facts = dispatcher.facts(name)
        if (
            radio.level_power
            and facts
            and (why := level_trouble(link.calibration.nodes[name], facts))
        ):
            causes.append(f"Node {name!r} {why}.")
        elif abs(power_db) > LEVEL_TOLERANCE_DB:
            cure = "Its path or its gain is changing: fix the antennas, or use cables."
            if not radio.level_power:
                cure = "Power levelling is off: set radio.level_power to true."
            causes.append(f"Node {name!r} arrives {power_db:+.1f} dB off the target power. {cure}")
    return causes


def _sum_troubles(
    result: dict[str, Any], law_gains: Floats, chance: float, count: int
) -> list[str]:
    causes, law = [], result["law_selective"]
    if np.abs(result["gain_error"] - law_gains).min() > _MAX_BIAS + chance:
        causes.append(f"The sum comes out {1 + result['gain_error']:.2f} times its true size.")
    if abs(result["mean_error"]) > law * (_MAX_BIAS + 4 / math.sqrt(count)):
        causes.append(f"The sum is biased by {result['mean_error']:+.2f} v_max.")
    if result["rms_error"] > law * (_MAX_ERROR_OVER_LAW + 4 / math.sqrt(count)):
        causes.append(
            f"The error is {result['rms_error'] / law:.1f} times what the error law allows."
        )
    return causes
