"""What every backend promises. With `--lab FILE`, the same tests run on that file's radios.

So nothing here may look into the air, or assume a path loss or a true crystal.
"""

import contextlib
import dataclasses

import numpy as np
import pytest

from airmeans.testbed import own_radio
from common.errors import RadioError
from common.protocol.messages import SERVER_RADIO
from common.settings.experiment_file import load_settings
from hardware.air.impairments import with_air_defaults
from hardware.air.simulated_air import SimulatedAir
from hardware.backends import REAL_BACKENDS, open_radio, radios_of
from hardware.pluto.emulator import VirtualPluto
from hardware.safety import DEFAULT_BACKOFF_DB
from tests.support.radios import LOOP, spectrum_db, tone

COUNT = 16 * LOOP
HEARD_DB = 25  # over the noise in one bin


class Bench:
    """A server's radio that listens, and the nodes' radios that send."""

    def __init__(self, settings, stack):
        self.settings, self._stack = settings, stack
        self._air = SimulatedAir(with_air_defaults(settings.air, "awgn"), settings.seed)
        self._choices, self.radios, self.infos, self._rx_gains_db = {}, {}, {}, {}
        self.nodes = list(settings.nodes)
        if not self.nodes:
            pytest.fail("The lab file names no radio under nodes.", pytrace=False)
        for choice in radios_of(settings):
            if choice.backend in REAL_BACKENDS and settings.radio.carrier_hz is None:
                pytest.fail("The lab file must name radio.carrier_hz.", pytrace=False)
            if choice.backend == "virtual-pluto" and choice.address is None:
                uri = stack.enter_context(VirtualPluto(self._air, choice.name)).uri
                choice = dataclasses.replace(choice, address=uri)
            self._choices[choice.name] = choice
        self.carrier_hz = settings.radio.carrier_hz or 915e6
        for name in self._choices:
            self.open(name)
        self.server = self.radios[SERVER_RADIO]

    def open(self, name):
        radio = self.radios[name] = open_radio(self._choices[name], self._air)
        self._stack.callback(radio.close)
        self.infos[name] = radio.tune(self.carrier_hz, self.settings.radio.sample_rate_hz)

    def ceiling_db(self, name):
        top_db = self.infos[name].tx_gain_range_db[1]
        limit_db = own_radio(self.settings, self._choices[name]).max_tx_gain_db
        return top_db - DEFAULT_BACKOFF_DB if limit_db is None else min(limit_db, top_db)

    def rx_gain_db(self, name):
        """At which this node's tone arrives near -20 dBFS."""
        if name not in self._rx_gains_db:
            low_db, high_db = self.infos[SERVER_RADIO].rx_gain_range_db
            self.loop(name, tone(200))
            level_db = self.find(self.server.capture(COUNT, low_db + 10).samples, 200).level_db
            self.radios[name].mute()
            wanted_db = round(low_db + 10 - 20 - level_db)
            self._rx_gains_db[name] = min(max(wanted_db, low_db + 10), high_db - 10)
        return self._rx_gains_db[name]

    def loop(self, name, samples, below_db=0, offset_hz=0):
        self.radios[name].loop(samples, self.ceiling_db(name) - below_db, offset_hz)

    def hear(self, samples, name, index, below_db=0, offset_hz=0, rx_below_db=0):
        rx_gain_db = self.rx_gain_db(name) - rx_below_db
        self.loop(name, samples, below_db, offset_hz)
        return self.find(self.capture(rx_gain_db), index)

    def capture(self, gain_db):
        capture = self.server.capture(COUNT, gain_db)
        assert capture.faults == ()
        return capture.samples

    def find(self, samples, index):
        """The strongest tone within two bad crystals' error of where `index` should be."""
        _, levels_db = spectrum_db(samples)
        rate_hz = self.infos[SERVER_RADIO].sample_rate_hz
        frequencies_hz = np.fft.fftfreq(len(samples), 1 / rate_hz)
        reach_hz = min(60e-6 * self.carrier_hz, 0.15 * rate_hz)
        near = np.flatnonzero(np.abs(frequencies_hz - index / LOOP * rate_hz) < reach_hz)
        best = near[levels_db[near].argmax()]
        powers = 10 ** (levels_db / 10)
        lobe = powers[best - 4 : best + 5].sum()
        return Tone(
            frequencies_hz[best],
            10 * np.log10(lobe),
            levels_db[best] - np.median(levels_db),
            lobe / powers[near].sum(),
        )


@dataclasses.dataclass
class Tone:
    frequency_hz: float
    level_db: float
    over_noise_db: float
    purity: float


@pytest.fixture(
    scope="module",
    params=[
        "loopback",
        pytest.param("virtual-pluto", marks=pytest.mark.pluto),
        pytest.param("virtual-usrp", marks=pytest.mark.usrp),
        pytest.param("lab", marks=pytest.mark.lab),
    ],
)
def opened(request):
    if request.param == "lab":
        settings = load_settings(request.config.getoption("--lab"))
    else:
        radio = {"backend": request.param, "clock_source": "external", "time_source": "external"}
        air = {"preset": "lab", "interferer_probability": 0, "path_loss_spread_db": 10}
        settings = load_settings({"radio": radio, "air": air, "nodes": {"a": {}, "b": {}}})
    with contextlib.ExitStack() as stack:
        yield Bench(settings, stack)


@pytest.fixture
def bench(opened):
    yield opened
    for radio in opened.radios.values():
        radio.mute()
        radio.take_faults()


def test_each_radio_reads_back_its_tuning_and_its_own_serial(bench):
    assert len({info.serial for info in bench.infos.values()}) == len(bench.infos)
    for info in bench.infos.values():
        assert info.carrier_hz == pytest.approx(bench.carrier_hz, abs=100)
        assert info.sample_rate_hz == pytest.approx(bench.settings.radio.sample_rate_hz, rel=1e-5)
        assert info.tx_gain_range_db[0] < info.tx_gain_range_db[1]
        assert info.rx_gain_range_db[0] < info.rx_gain_range_db[1]


@pytest.mark.parametrize("count", [1000, 1001, 2**17])
def test_a_capture_has_the_length_and_type_asked_for(bench, count):
    capture = bench.server.capture(count, bench.infos[SERVER_RADIO].rx_gain_range_db[1] - 10)
    assert (capture.samples.shape, capture.faults) == ((count,), ())
    assert capture.samples.dtype == np.complex64
    assert 0 < np.abs(capture.samples.view(np.float32)).max() <= 1


def test_a_loop_is_heard_at_once_as_one_unbroken_tone(bench):
    for name in bench.nodes:
        found = bench.hear(tone(200), name, 200)
        assert found.over_noise_db > HEARD_DB, name
        assert found.purity > 0.9, name
        assert bench.radios[name].take_faults() == [], name
        bench.radios[name].mute()


def test_each_capture_holds_the_newest_loop_alone(bench):
    name = bench.nodes[0]
    rx_gain_db = bench.rx_gain_db(name)
    for index in (200, -200) * 3:
        bench.loop(name, tone(index))
        samples = bench.capture(rx_gain_db)
        assert bench.find(samples, index).level_db > bench.find(samples, -index).level_db + 15


def test_an_offset_moves_the_tone_by_that_much(bench):
    name, bin_hz = bench.nodes[0], bench.settings.radio.sample_rate_hz / COUNT
    still, moved = (bench.hear(tone(200), name, 200, offset_hz=hz) for hz in (0, 20 * bin_hz))
    assert moved.frequency_hz - still.frequency_hz == pytest.approx(20 * bin_hz, abs=3 * bin_hz)


def test_levels_follow_the_amplitude_and_both_gains(bench):
    name = bench.nodes[0]
    full_db = bench.hear(tone(200), name, 200).level_db
    for found, fall_db in (
        (bench.hear(tone(200, 0.125), name, 200), 6),
        (bench.hear(tone(200), name, 200, below_db=10), 10),
        (bench.hear(tone(200), name, 200, rx_below_db=10), 10),
    ):
        assert full_db - found.level_db == pytest.approx(fall_db, abs=2.5)


def test_two_nodes_are_heard_together(bench):
    if len(bench.nodes) < 2:
        pytest.skip("needs two nodes in the file given with --lab")
    indices = dict(zip(bench.nodes, (200, -200), strict=False))
    rx_gain_db = min(map(bench.rx_gain_db, indices))
    for name, index in indices.items():
        bench.loop(name, tone(index))
    samples = bench.capture(rx_gain_db)
    for name, index in indices.items():
        assert bench.find(samples, index).over_noise_db > HEARD_DB, name


@pytest.mark.parametrize("way", ["mute", "tune", "close"])
def test_each_way_of_stopping_brings_silence(bench, way):
    name = bench.nodes[0]
    radio, loud_db = bench.radios[name], bench.hear(tone(200), name, 200).level_db
    arguments = (bench.carrier_hz, bench.settings.radio.sample_rate_hz) if way == "tune" else ()
    getattr(radio, way)(*arguments)
    getattr(radio, way)(*arguments)
    left_db = bench.find(bench.capture(bench.rx_gain_db(name)), 200).level_db
    if way == "close":
        bench.open(name)
    assert left_db < loud_db - 15
    assert bench.hear(tone(200), name, 200).level_db == pytest.approx(loud_db, abs=3)


def test_a_burst_lands_on_time_or_is_refused_with_the_reason(bench):
    name = bench.nodes[0]
    radio, rate_hz = bench.radios[name], bench.infos[SERVER_RADIO].sample_rate_hz
    if bench.infos[name].timing == "none":
        with pytest.raises(RadioError, match=r"radio\.framing to cyclic"):
            radio.send_at(tone(200), bench.ceiling_db(name), 0, 1.0)
        return
    if bench.infos[SERVER_RADIO].timing == "none":
        pytest.skip("the server's radio in the file given with --lab cannot start on time")
    rx_gain_db = bench.rx_gain_db(name)
    if bench.infos[name].timing == "pps":
        next_s = bench.server.wait_for_pps() + 1
        radio.set_time_at_next_pps(next_s)
        assert radio.wait_for_pps() == pytest.approx(next_s, abs=1e-5)
    start_s = bench.server.time_s() + 0.5
    radio.send_at(tone(200), bench.ceiling_db(name), 0, start_s + LOOP / rate_hz)
    capture = bench.server.capture(4 * LOOP, rx_gain_db, start_s)
    envelope = np.convolve(np.abs(capture.samples - capture.samples.mean()), np.ones(16), "same")
    lit = np.flatnonzero(envelope > envelope.max() / 2)
    assert (capture.faults, radio.take_faults()) == ((), [])
    assert (lit[0], lit[-1]) == pytest.approx((LOOP, 2 * LOOP), abs=128)
