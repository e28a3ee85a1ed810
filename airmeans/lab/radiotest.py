"""What every radio promises, checked by sending tones from a lab file's nodes to its server.

Nothing here may look into the air, or assume a path loss or a true crystal.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np

from airmeans.experiment.defaults import with_air_resolved
from airmeans.lab.testbed import own_radio
from common.arrays import Samples
from common.errors import InputError, RadioError
from common.phy.tone_grid import ToneGrid
from common.protocol.messages import SERVER_RADIO
from common.settings.experiment import Settings
from hardware.air.simulated_air import SimulatedAir
from hardware.backends import hosted, open_radio, radios_of, require_carrier
from hardware.guard import GuardedRadio
from hardware.radio import RadioInfo
from hardware.safety import gain_ceiling_db

_LOOP = 1024
_COUNT = 16 * _LOOP
_INDEX = 200
_HEARD_DB = 25  # over the noise in one bin
_GONE_DB = 15
_MOST_LOOKS = 64  # at a path that fades


class NotChecked(Exception):
    """This lab lacks what the check needs."""


@dataclasses.dataclass(frozen=True)
class _Tone:
    frequency_hz: float
    level_db: float
    over_noise_db: float
    purity: float


def _tone(index: int = _INDEX, amplitude: float = 0.25) -> Samples:
    return (amplitude * np.exp(2j * np.pi * index * np.arange(_LOOP) / _LOOP)).astype(np.complex64)


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise RadioError(f"{otherwise}.")


def _require_fall(fall_db: Callable[[], float], wanted_db: float, what: str) -> None:
    """A path may fade between two captures, so falls that differ are averaged."""
    falls_db = [fall_db() for _ in range(3)]
    while np.std(falls_db, ddof=1) > 0.3 and len(falls_db) < _MOST_LOOKS:
        falls_db.append(fall_db())
    mean_db = np.mean(falls_db)
    holds = abs(mean_db - wanted_db) <= 2.5
    _require(holds, f"{wanted_db} dB less {what} lowered the level by {mean_db:.1f} dB")


class Bench:
    """A server's radio that listens, and the nodes' radios that send, under their ceilings."""

    def __init__(self, settings: Settings, stack: contextlib.ExitStack) -> None:
        self.settings, self._stack, self.nodes = settings, stack, list(settings.nodes)
        self._choices = {choice.name: choice for choice in radios_of(settings)}
        if not self.nodes:
            raise InputError("The lab file names no radio under nodes.", "One must send.")
        require_carrier(settings.radio.carrier_hz, *(c.backend for c in self._choices.values()))
        self._air = SimulatedAir(with_air_resolved(settings).air, settings.seed, settings.radio)
        self.tuning = ToneGrid(settings.radio).carrier_hz, settings.radio.sample_rate_hz
        self.radios: dict[str, GuardedRadio] = {}
        self.infos: dict[str, RadioInfo] = {}
        self._rx_gains_db: dict[str, float] = {}
        for name, choice in self._choices.items():
            self._choices[name] = hosted(choice, self._air, stack)
            self.open(name)
        self.server, self.first = self.radios[SERVER_RADIO], self.nodes[0]

    def check(self, promise: Callable[["Bench"], None]) -> None:
        try:
            promise(self)
        finally:
            for radio in self.radios.values():
                radio.mute()
                radio.take_faults()

    def open(self, name: str) -> None:
        radio = self.radios[name] = open_radio(self._choices[name], self._air)
        self._stack.callback(radio.close)
        radio.require_role(transmits=name != SERVER_RADIO)
        self.infos[name] = radio.tune(*self.tuning)

    def ceiling_db(self, name: str) -> float:
        limit_db = own_radio(self.settings, self._choices[name]).max_tx_gain_db
        return max(gain_ceiling_db(self.infos[name], limit_db), self.infos[name].tx_gains_db[0])

    def rx_gain_db(self, name: str) -> float:
        """At which this node's tone arrives near -20 dBFS."""
        if name not in self._rx_gains_db:
            low_db, high_db = self.infos[SERVER_RADIO].rx_gains_db
            self.loop(name, _tone())
            level_db = self.find(self.capture(low_db + 10)).level_db
            self.radios[name].mute()
            wanted_db = round(low_db + 10 - 20 - level_db)
            self._rx_gains_db[name] = min(max(wanted_db, low_db + 10), high_db - 10)
        return self._rx_gains_db[name]

    def loop(self, name: str, samples: Samples, below_db: float = 0, offset_hz: float = 0) -> None:
        self.radios[name].loop(samples, self.ceiling_db(name) - below_db, offset_hz)

    def hear(
        self, name: str, amplitude: float = 0.25, below_db: float = 0, offset_hz: float = 0
    ) -> _Tone:
        rx_gain_db = self.rx_gain_db(name)
        self.loop(name, _tone(amplitude=amplitude), below_db, offset_hz)
        return self.find(self.capture(rx_gain_db))

    def capture(self, gain_db: float) -> Samples:
        """From the first antenna."""
        return self.capture_all(gain_db)[0]

    def capture_all(self, gain_db: float) -> list[Samples]:
        capture = self.server.capture(_COUNT, gain_db)
        _require(not capture.faults, f"A capture has the faults {', '.join(capture.faults)}")
        return list(np.atleast_2d(capture.samples))

    def find(self, samples: Samples, index: int = _INDEX) -> _Tone:
        """The strongest tone within two bad crystals' error of where `index` should be."""
        _require(len(samples) == _COUNT, f"A capture has {len(samples)} samples, not {_COUNT}")
        window, rate_hz = np.blackman(_COUNT), self.infos[SERVER_RADIO].sample_rate_hz
        powers = (np.abs(np.fft.fft(samples * window)) / window.sum() + 1e-12) ** 2
        frequencies_hz = np.fft.fftfreq(_COUNT, 1 / rate_hz)
        reach_hz = min(60e-6 * self.tuning[0], 0.15 * rate_hz)
        near = np.flatnonzero(np.abs(frequencies_hz - index / _LOOP * rate_hz) < reach_hz)
        best = near[powers[near].argmax()]
        lobe = powers[best - 4 : best + 5].sum()
        over_noise_db = 10 * np.log10(powers[best] / np.median(powers))
        purity = lobe / powers[near].sum()
        return _Tone(frequencies_hz[best], 10 * np.log10(lobe), over_noise_db, purity)


def each_radio_reads_back_its_tuning_and_its_own_serial(bench: Bench) -> None:
    serials = {info.serial for info in bench.infos.values()}
    _require(len(serials) == len(bench.infos), "Two radios give one serial number")
    carrier_hz, rate_hz = bench.tuning
    for name, info in bench.infos.items():
        _require(abs(info.carrier_hz - carrier_hz) <= 100, f"{name} is at {info.carrier_hz} Hz")
        rate_holds = abs(info.sample_rate_hz / rate_hz - 1) <= 1e-5
        _require(rate_holds, f"{name} samples at {info.sample_rate_hz} Hz")
        low_db, high_db = info.rx_gains_db if name == SERVER_RADIO else info.tx_gains_db
        _require(low_db < high_db, f"{name} has an empty range of gains")


def a_capture_has_the_length_and_scale_asked_for(bench: Bench) -> None:
    antennas = bench.settings.channel.antennas
    for count in (1000, 1001, 2**17):
        shape = (antennas, count) if antennas > 1 else (count,)
        capture = bench.server.capture(count, bench.infos[SERVER_RADIO].rx_gains_db[1] - 10)
        found = (capture.samples.shape, capture.samples.dtype.name, capture.faults)
        _require(found == (shape, "complex64", ()), f"Asked for {shape} samples, got {found}")
        peak = np.abs(capture.samples.view(np.float32)).max()
        _require(0 < peak <= 1, f"The largest I or Q is {peak:g}, and full scale must be 1")


def a_loop_is_heard_at_once_as_one_unbroken_tone(bench: Bench) -> None:
    for name in bench.nodes:
        found = bench.hear(name)
        _require(found.over_noise_db > _HEARD_DB, f"The tone of {name} is not heard")
        _require(found.purity > 0.9, f"The tone of {name} has gaps or spurs")
        faults = bench.radios[name].take_faults()
        _require(not faults, f"{name} reports {', '.join(faults)}")
        bench.radios[name].mute()


def each_capture_holds_the_newest_loop_alone(bench: Bench) -> None:
    rx_gain_db = bench.rx_gain_db(bench.first)
    for index in (_INDEX, -_INDEX) * 3:
        bench.loop(bench.first, _tone(index))
        samples = bench.capture(rx_gain_db)
        lead_db = bench.find(samples, index).level_db - bench.find(samples, -index).level_db
        _require(lead_db > _GONE_DB, "An old loop shows: a buffer holds old samples")


def an_offset_moves_the_tone_by_that_much(bench: Bench) -> None:
    bin_hz = bench.tuning[1] / _COUNT
    still, moved = (bench.hear(bench.first, offset_hz=hz) for hz in (0, 20 * bin_hz))
    moved_hz = moved.frequency_hz - still.frequency_hz
    holds = abs(moved_hz - 20 * bin_hz) <= 3 * bin_hz
    _require(holds, f"An offset of {20 * bin_hz:.0f} Hz moved it by {moved_hz:.0f} Hz")


def levels_follow_the_amplitude_and_the_transmit_gain(bench: Bench) -> None:
    def fall_db(amplitude: float, below_db: float) -> float:
        full_db = bench.hear(bench.first).level_db
        return full_db - bench.hear(bench.first, amplitude, below_db).level_db

    _require_fall(partial(fall_db, 0.125, 0), 6, "amplitude")
    _require_fall(partial(fall_db, 0.25, 10), 10, "transmit gain")


def two_nodes_are_heard_together(bench: Bench) -> None:
    if len(bench.nodes) < 2:
        raise NotChecked("the lab file has one node")
    indices = dict(zip(bench.nodes, (_INDEX, -_INDEX), strict=False))
    rx_gain_db = min(map(bench.rx_gain_db, indices))
    for name, index in indices.items():
        bench.loop(name, _tone(index))
    samples = bench.capture(rx_gain_db)
    for name, index in indices.items():
        _require(bench.find(samples, index).over_noise_db > _HEARD_DB, f"{name} is not heard")


def each_antenna_hears_for_itself_and_follows_the_gain(bench: Bench) -> None:
    rx_gain_db = bench.rx_gain_db(bench.first)
    bench.loop(bench.first, _tone())
    rows = bench.capture_all(rx_gain_db)
    _require(len({row.tobytes() for row in rows}) == len(rows), "Two antennas give one signal")

    def fall_db(antenna: int) -> float:
        loud, quiet = (bench.find(bench.capture_all(rx_gain_db - x)[antenna]) for x in (0, 10))
        return loud.level_db - quiet.level_db

    for antenna, row in enumerate(rows):
        is_heard = bench.find(row).over_noise_db > _HEARD_DB
        _require(is_heard, f"Antenna {antenna + 1} does not hear {bench.first}")
        _require_fall(partial(fall_db, antenna), 10, f"gain at antenna {antenna + 1}")


def each_way_of_stopping_brings_silence(bench: Bench) -> None:
    name = bench.first
    for way, arguments in (("mute", ()), ("tune", bench.tuning), ("close", ())):
        loud_db = np.median([bench.hear(name).level_db for _ in range(5)])
        for _ in range(2):
            getattr(bench.radios[name], way)(*arguments)
        left_db = bench.find(bench.capture(bench.rx_gain_db(name))).level_db
        if way == "close":
            bench.open(name)
        _require(left_db < loud_db - _GONE_DB, f"{name} still transmits after {way}")
        is_back = (abs(bench.hear(name).level_db - loud_db) <= 3 for _ in range(_MOST_LOOKS))
        _require(any(is_back), f"{name} differs after {way}")


def a_burst_lands_on_time_or_is_refused(bench: Bench) -> None:
    name, radio = bench.first, bench.radios[bench.first]
    if bench.infos[name].timing == "none":
        try:
            radio.send_at(_tone(), bench.ceiling_db(name), 0, 1.0)
        except RadioError as error:
            return _require("radio.framing to cyclic" in str(error), f"It refused with: {error}")
        raise RadioError(f"{name} has no timing, and yet took a timed burst.")
    if bench.infos[SERVER_RADIO].timing == "none":
        raise NotChecked("the server's radio cannot start on time")
    rx_gain_db = bench.rx_gain_db(name)
    if bench.infos[name].timing == "pps":
        next_s = bench.server.wait_for_pps() + 1
        radio.set_time_at_next_pps(next_s)
        _require(abs(radio.wait_for_pps() - next_s) <= 1e-5, f"{name} did not take the time")
    start_s = bench.server.time_s() + 0.5
    radio.send_at(_tone(), bench.ceiling_db(name), 0, start_s + _LOOP / bench.tuning[1])
    capture = bench.server.capture(4 * _LOOP, rx_gain_db, start_s)
    faults = [*capture.faults, *radio.take_faults()]
    _require(not faults, f"The burst has the faults {', '.join(faults)}")
    samples = np.atleast_2d(capture.samples)[0]
    envelope = np.convolve(np.abs(samples - samples.mean()), np.ones(16), "same")
    ends = np.flatnonzero(envelope >= envelope.max() / 2)[[0, -1]]
    on_time = (np.abs(ends - [_LOOP, 2 * _LOOP]) <= 128).all()
    return _require(on_time, f"It spans the samples {ends}, not {_LOOP} to {2 * _LOOP}")


PROMISES = (
    each_radio_reads_back_its_tuning_and_its_own_serial,
    a_capture_has_the_length_and_scale_asked_for,
    a_loop_is_heard_at_once_as_one_unbroken_tone,
    each_capture_holds_the_newest_loop_alone,
    an_offset_moves_the_tone_by_that_much,
    levels_follow_the_amplitude_and_the_transmit_gain,
    each_antenna_hears_for_itself_and_follows_the_gain,
    two_nodes_are_heard_together,
    each_way_of_stopping_brings_silence,
    a_burst_lands_on_time_or_is_refused,
)
