"""Listen to each candidate carrier in turn. The radio only receives."""

import contextlib
import math
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import fft, ndimage

from airmeans.drawing.plots import BLUE, ORANGE, legend_above, new_figure
from airmeans.lab.testbed import radio_choice
from common.arrays import Floats, Samples
from common.errors import InputError, RadioError
from common.phy.tone_grid import BAND_EDGE
from common.protocol.keys import read_keys
from common.protocol.messages import SERVER_RADIO
from common.protocol.sockets import Security
from common.settings.experiment import Settings
from common.storage import write_csv, write_json
from edge_server.phy.excision import clipped_samples
from hardware.air.recording_file import MAX_RECORDED_SAMPLES
from hardware.air.simulated_air import SimulatedAir
from hardware.backends import hosted, open_radio, radio_opener
from hardware.capture_times import sigmf_captures
from hardware.guard import GuardedRadio
from hardware.radio import RadioInfo

_MAX_CARRIERS = 500
_VISIT_SAMPLES, _FFT_SIZE = 2**17, 256
_TIME_SLICES, _BAND_SLICES = 4, 8  # FFTs and bins that are judged together: 32 looks
_BUSY_OVER_NOISE = 4.0
_WATERFALL_ROWS = 400


class Candidate:
    """What was heard on one carrier. Levels are over `least`, the lowest noise of any."""

    def __init__(self, listener: "_Listener", least: float) -> None:
        def decibels(power: Floats | float) -> Floats:
            return np.asarray(10 * np.log10(np.maximum(np.asarray(power) / least, 1e-3)))

        self.carrier_hz, self.frequency_hz = listener.carrier_hz, listener.frequency_hz
        self.recording = listener.recording
        self.seconds = len(listener.cells) * _VISIT_SAMPLES / listener.rate_hz
        cells, peaks = np.concatenate(listener.cells), np.concatenate(listener.peaks)
        self.noise_db = float(decibels(listener.noise()))
        self.mean_db = decibels(np.mean(listener.means, axis=0))  # (bins,)
        stretches = np.array_split(peaks, min(len(peaks), _WATERFALL_ROWS))
        self.waterfall_db = decibels(np.array([each.max(axis=0) for each in stretches]))
        millisecond = max(round(1e-3 * listener.rate_hz / (_FFT_SIZE * _TIME_SLICES)), 1)
        loudest = ndimage.uniform_filter1d(cells.mean(axis=1), millisecond).max()
        self.loudest_db = float(decibels(loudest))  # over the whole band
        # A carrier or a spur costs a few tones and no time, unless such signals fill the band.
        steady = np.quantile(cells, 0.1, axis=0) > least
        usual = np.where(steady & (steady.mean() < 0.7), np.quantile(cells, 0.9, axis=0), least)
        busy = cells > _BUSY_OVER_NOISE * usual
        # The share of the time in which something came and went in the band.
        self.duty = float(busy.any(axis=1).mean())
        # Of time and frequency together, with steady signals too.
        lines = np.quantile(peaks, 0.1, axis=0) > _BUSY_OVER_NOISE * least
        self.band_share = float(np.maximum(busy.mean(axis=0).repeat(_BAND_SLICES), lines).mean())


def candidates(settings: Settings, first_hz: float, last_hz: float) -> list[float]:
    """One band of tones apart, and inside the range if it is wide enough for one."""
    width_hz, low_hz = 2 * BAND_EDGE * settings.radio.sample_rate_hz, min(first_hz, last_hz)
    span_hz = abs(last_hz - first_hz)
    if (count := max(int(span_hz / width_hz + 1e-9), 1)) > _MAX_CARRIERS:
        raise InputError(
            f"That range holds {count} carriers, and the limit is {_MAX_CARRIERS}.",
            "Narrow it, or raise radio.sample_rate_hz.",
        )
    return [low_hz + span_hz / 2 + (n - (count - 1) / 2) * width_hz for n in range(count)]


def quietest(heard: list[Candidate]) -> Candidate:
    """Noise costs transmit power, and a stranger costs looks. A tenth of the air weighs as 3 dB."""
    return min(heard, key=lambda each: each.noise_db + 30 * (each.band_share + each.duty / 4))


def scan(
    settings: Settings,
    carriers: list[float],
    seconds: float,
    folder: Path,
    stop: threading.Event,
    *,
    save: bool,
) -> list[Candidate]:
    """Short visits, round and round, so that each carrier is seen over the whole scan."""
    rate_hz = settings.radio.sample_rate_hz
    most_s = MAX_RECORDED_SAMPLES / rate_hz
    if not 0 < seconds <= most_s:
        raise InputError(
            f"--seconds is {seconds:g}.", f"Give up to {most_s:.1f} at this sample rate."
        )
    listeners = [_Listener(hz, rate_hz, folder if save else None) for hz in carriers]
    with _server_radio(settings) as radio:
        for hz in (carriers[-1], carriers[0]):  # out of range shows before anything is written
            radio.tune(hz, rate_hz)
        folder.mkdir(parents=True, exist_ok=True)
        try:
            for _ in range(math.ceil(seconds * rate_hz / _VISIT_SAMPLES)):
                for listener in listeners:
                    if not stop.is_set():
                        listener.visit(radio)
        finally:
            for listener in listeners:
                listener.describe_recording(settings.radio.backend)
    heard = [listener for listener in listeners if listener.cells]
    least = min((listener.noise() for listener in heard), default=1.0)
    return [Candidate(listener, least) for listener in heard]


def write_table(path: Path, heard: list[Candidate]) -> None:
    columns = ("carrier_hz", "duty", "band_share", "noise_db", "loudest_db")
    rows = [[round(getattr(each, column), 4) for column in columns] for each in heard]
    write_csv(path, [columns, *rows])


@contextlib.contextmanager
def _server_radio(settings: Settings) -> Iterator[GuardedRadio]:
    """A simulated radio without an address gets an air of its own, in this process."""
    choice = replace(radio_choice(settings, SERVER_RADIO), antennas=1)
    with contextlib.ExitStack() as stack:
        if choice.address:
            security = Security(read_keys(settings.network.keys), settings.network.insecure)
            radio = stack.enter_context(radio_opener(choice, security))()
        else:
            air = SimulatedAir(settings.air, settings.seed, settings.radio)
            radio = open_radio(hosted(choice, air, stack), air)
        yield stack.enter_context(contextlib.closing(radio))


class _Listener:
    """One carrier. Powers are at the antenna, so that a change of gain does not show."""

    def __init__(self, carrier_hz: float, rate_hz: float, folder: Path | None) -> None:
        self.carrier_hz, self.rate_hz = carrier_hz, rate_hz
        self.recording = folder / f"carrier-{round(carrier_hz / 1e3)}kHz" if folder else None
        self._gain_db: float | None = None
        signed = np.fft.fftshift(np.fft.fftfreq(_FFT_SIZE))
        reach = int(BAND_EDGE * _FFT_SIZE) // _BAND_SLICES * _BAND_SLICES
        self._bins = slice(_FFT_SIZE // 2 - reach, _FFT_SIZE // 2 + reach)
        self.frequency_hz = carrier_hz + signed[self._bins] * rate_hz
        self.cells: list[Floats] = []  # each visit's (times, slices of the band)
        self.means: list[Floats] = []
        self.peaks: list[Floats] = []
        self._times: list[tuple[float, int]] = []

    def visit(self, radio: GuardedRadio) -> None:
        samples = self._capture(radio, radio.tune(self.carrier_hz, self.rate_hz))
        self._times.append((time.time(), len(samples)))
        if self.recording:
            with self.recording.with_suffix(".sigmf-data").open("ab") as file:
                file.write(samples.astype("<c8").tobytes())
        frames = (samples - samples.mean()).reshape(-1, _FFT_SIZE) * np.blackman(_FFT_SIZE)
        power = np.fft.fftshift(np.abs(fft.fft(frames)) ** 2, axes=1)[:, self._bins]
        power = power.reshape(-1, _TIME_SLICES, power.shape[1]).mean(axis=1)
        self.cells.append(power.reshape(len(power), -1, _BAND_SLICES).mean(axis=2))
        self.means.append(power.mean(axis=0))
        self.peaks.append(power.reshape(16, -1, power.shape[1]).mean(axis=1).astype(np.float32))

    def noise(self) -> float:
        """From the quietest tenth of the cells, which noise alone would put at 0.68 of its mean."""
        return max(float(np.quantile(np.concatenate(self.cells), 0.1)) / 0.68, 1e-300)

    def describe_recording(self, backend: str) -> None:
        if self.recording and self.cells:
            about = {"core:datatype": "cf32_le", "core:sample_rate": self.rate_hz}
            about |= {"core:version": "1.0.0", "core:recorder": "airmeans scan", "core:hw": backend}
            captures = list(sigmf_captures(self._times, self.carrier_hz, self.rate_hz))
            meta = {"global": about, "captures": captures, "annotations": []}
            write_json(self.recording.with_suffix(".sigmf-meta"), meta)

    def _capture(self, radio: GuardedRadio, info: RadioInfo) -> Samples:
        """Start near the highest gain, and back off for good whenever a capture clips."""
        lowest_db, highest_db = info.rx_gains_db
        if self._gain_db is None:
            self._gain_db = max(highest_db - 10, lowest_db)
        for _ in range(12):
            capture = radio.capture(_VISIT_SAMPLES, gain_db := self._gain_db)
            if capture.faults or len(capture.samples) != _VISIT_SAMPLES:
                continue
            samples = np.ascontiguousarray(capture.samples, np.complex64)
            if clipped_samples(samples).mean() < 1e-3 or gain_db <= lowest_db:
                return samples * np.float32(10 ** (-gain_db / 20))
            self._gain_db = max(gain_db - 10, lowest_db)
        raise RadioError(
            "The radio's captures are short.", "Check its USB cable, or lower radio.sample_rate_hz."
        )


def scan_figure(heard: list[Candidate], quietest: Candidate) -> Figure:
    figure, (spectrum, waterfall) = new_figure(2, height=6.0, sharex=True, height_ratios=[1, 1.6])
    top_db = max(20.0, *(float(each.waterfall_db.max()) for each in heard))
    for each in heard:
        mhz = each.frequency_hz / 1e6
        spectrum.plot(mhz, each.waterfall_db.max(axis=0), color=ORANGE, linewidth=0.6)
        spectrum.plot(mhz, each.mean_db, color=BLUE, linewidth=0.8)
        extent = (mhz[0], mhz[-1], each.seconds, 0)
        image = waterfall.imshow(
            each.waterfall_db, aspect="auto", extent=extent, vmin=0, vmax=top_db
        )
    spectrum.axvspan(*quietest.frequency_hz[[0, -1]] / 1e6, color="#2e8b57", alpha=0.2)
    legend_above(figure, [*spectrum.lines[:2], *spectrum.patches], ["peak", "mean", "quietest"])
    spectrum.set(ylabel="dB over the noise")
    limits_mhz = heard[0].frequency_hz[0] / 1e6, heard[-1].frequency_hz[-1] / 1e6
    waterfall.set(xlabel="MHz", ylabel="seconds of listening", xlim=limits_mhz)
    waterfall.ticklabel_format(useOffset=False)
    waterfall.grid(False)
    figure.colorbar(image, ax=waterfall, label="dB over the noise", location="bottom", aspect=50)
    return figure
