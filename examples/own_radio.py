"""Your own radio. This one needs no hardware: its air is a folder, and its address a file there.

airmeans radiotest own_radio.yaml --plugin own_radio.py
airmeans testbed own_radio.yaml --plugin own_radio.py
"""

import contextlib
from pathlib import Path

import numpy as np

import airmeans

PATH_LOSS_DB, NOISE_RMS = 30, 1e-5


class FolderRadio(airmeans.Radio):
    def __init__(self, choice):
        self.file = Path(choice.address + ".npz")
        self.file.parent.mkdir(exist_ok=True)

    def tune(self, carrier_hz, sample_rate_hz):
        self.sample_rate_hz = sample_rate_hz
        return airmeans.RadioInfo(
            serial=self.file.stem,
            carrier_hz=carrier_hz,
            sample_rate_hz=sample_rate_hz,
            tx_gain_range_db=(-60, 0),
            rx_gain_range_db=(0, 60),
            converter_bits=14,
        )

    def loop(self, samples, gain_db, offset_hz):
        with self.file.with_suffix(".new").open("wb") as file:
            np.savez(file, samples=samples * 10 ** (gain_db / 20), offset_hz=offset_hz)
        self.file.with_suffix(".new").replace(self.file)

    def mute(self):
        self.file.unlink(missing_ok=True)

    def capture(self, count, gain_db, time_s=None):
        time = np.arange(count) / self.sample_rate_hz
        total = np.random.default_rng().normal(0, NOISE_RMS, 2 * count).view(complex)
        for file in self.file.parent.glob("*.npz"):
            with contextlib.suppress(FileNotFoundError), np.load(file) as sent:
                shift = np.exp(2j * np.pi * sent["offset_hz"] * time)
                total += np.resize(sent["samples"], count) * shift * 10 ** (-PATH_LOSS_DB / 20)
        converted = np.clip(total.view(float) * 10 ** (gain_db / 20), -1, 1)
        return airmeans.Capture(converted.view(complex))


airmeans.register_radio("folder", FolderRadio)
