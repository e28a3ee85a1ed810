"""What the server has measured about each radio, and the file that keeps it."""

from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta

from common.errors import InputError
from common.phy.tone_grid import MAX_OFFSET_PPM
from common.protocol.messages import BackoffDb
from common.settings.experiment import GainDb, Positive
from common.storage import read_json

FORMAT_VERSION = 1
LEVEL_TOLERANCE_DB = 3.0  # powers spread over this much cost about 1% of inertia
OFFSET_TOLERANCE = 0.25  # of a tone spacing
MAX_DELAY_SAMPLES = 4200
_STILL = 0.04
_Delay = Annotated[int, Meta(ge=-2 * MAX_DELAY_SAMPLES, le=MAX_DELAY_SAMPLES)]


class NodeCalibration(msgspec.Struct):
    serial: str
    # Against the server's crystal. In ppm, since hertz would be wrong in another band.
    offset_ppm: Annotated[float, Meta(ge=-MAX_OFFSET_PPM, le=MAX_OFFSET_PPM)]
    gain_db: GainDb
    power_db: Annotated[float, Meta(ge=-300, le=300)]  # received at that gain, over the target
    # The path's power gain in equal steps across the usable tones, with a mean of 1.
    response: Annotated[list[Annotated[float, Meta(gt=0, le=1e4)]], Meta(min_length=2)]
    # The variance of its power from capture to capture, over the mean squared. Rayleigh's is 1.
    fading: Annotated[float, Meta(ge=0, le=100)] = 0.0
    # How much earlier it must start a burst, for the burst to arrive within the prefix.
    delay_samples: _Delay | None = None
    # Whether its loop was seen to keep its phase through new samples. None: not yet tried.
    keeps_phase: bool | None = None

    @property
    def is_still(self) -> bool:
        return self.fading < _STILL


class Calibration(msgspec.Struct, kw_only=True):
    format_version: int = FORMAT_VERSION
    server_serial: str
    carrier_hz: Positive
    sample_rate_hz: Positive
    fft_size: int
    snr_db: float
    rx_gain_db: GainDb
    noise_floor: Positive  # per tone at the antenna, where full scale at 0 dB of gain is 1
    unit_energy: Positive  # the target, likewise: what a tone of unit energy arrives with
    nodes: dict[str, NodeCalibration] = {}
    backoff_db: BackoffDb = 0.0  # of one device's tone under that, so that a node's sum has room
    background: float = 0.0  # per tone: what the radios of frozen nodes add to a tone, on average

    @property
    def target_snr_db(self) -> float:
        return self.snr_db + self.backoff_db


def read_calibration(path: Path) -> Calibration:
    cure = "Make one with `airmeans calibrate`, or leave radio.calibration out."
    try:
        return read_json(path, Calibration, FORMAT_VERSION)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.", cure) from None
    except msgspec.DecodeError as error:
        raise InputError(f"{path} is not a calibration: {error}.", cure) from None
