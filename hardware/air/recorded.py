"""A user's SigMF recording, looped into the simulated air."""

import json
import math
import warnings
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from common.arrays import Samples
from common.errors import InputError, plain
from common.phy.tone_grid import ToneGrid
from hardware.air.port import Antenna
from hardware.air.processes import phasor

MAX_RECORDED_SAMPLES = 2**25  # before and after resampling
_META, _DATA = ".sigmf-meta", ".sigmf-data"
_HOW_TO_DESCRIBE = (
    f"Name a SigMF recording. For raw samples, rename the file NAME{_DATA}, and put beside it a "
    f'NAME{_META} such as {{"global": {{"core:datatype": "cu8", "core:sample_rate": 2400000, '
    '"core:version": "1.0.0"}, "captures": [], "annotations": []}.'
)


class RecordedSignal:
    def __init__(self, path: str, grid: ToneGrid, power: float) -> None:
        """`power` is that of the loudest millisecond in the band."""
        from scipy import ndimage, signal

        samples, rate_hz, centre_hz = read_recording(path, grid.radio.sample_rate_hz)
        self._centre_hz, self._rate_hz = grid.carrier_hz, grid.radio.sample_rate_hz
        samples -= samples.mean()  # the recorder's own DC offset was never on the air
        # A recording that covers the carrier stays where it was; any other is centred on it.
        if centre_hz is not None and abs(centre_hz - grid.carrier_hz) < rate_hz / 2:
            samples *= phasor(0, (centre_hz - grid.carrier_hz) / rate_hz, len(samples))
        ratio = Fraction(self._rate_hz / rate_hz).limit_denominator(1000) or Fraction(1, 1000)
        samples = signal.resample_poly(samples, ratio.numerator, ratio.denominator)
        millisecond = min(round(1e-3 * self._rate_hz), len(samples))
        loudest = ndimage.uniform_filter1d(np.abs(samples) ** 2, millisecond, mode="wrap").max()
        if not loudest > 0:
            raise InputError(f"air.interference: {plain(path)} is silent.", "Name another.")
        self._samples: Samples = (samples * math.sqrt(power / loudest)).astype(np.complex64)

    def add(self, total: Samples, listener: Antenna, time_s: float) -> None:
        per_sample = (self._centre_hz - listener.carrier_hz) / listener.sample_rate_hz
        if abs(per_sample) < 0.5:
            first = round(time_s * self._rate_hz) % len(self._samples)
            looped = self._samples.take(np.arange(first, first + len(total)), mode="wrap")
            total += looped * phasor(0, per_sample, len(total))


def read_recording(path: str, wanted_rate_hz: float) -> tuple[Samples, float, float | None]:
    """The first channel's samples, their rate, and their centre frequency if it is given."""
    from sigmf.error import SigMFError

    def refusal(cause: str, cure: str = _HOW_TO_DESCRIBE) -> InputError:
        return InputError(f"air.interference: {plain(path)} {cause}.", cure)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            recording = _open(Path(path))
            rate_hz = float(recording.get_global_field("core:sample_rate") or 0)
            if not 1e3 <= rate_hz <= 1e11:
                cure = f"Give it in the {_META} file, in Hz."
                raise refusal("has no plausible core:sample_rate", cure)
            most = int(MAX_RECORDED_SAMPLES * min(rate_hz / wanted_rate_hz, 1))
            if not 16 <= recording.sample_count <= most:
                cause = f"holds {recording.sample_count:,} samples"
                raise refusal(cause, f"Give a part of it that holds 16 to {most:,}.")
            samples = recording.read_samples().reshape(recording.sample_count, -1)[:, 0]
            centre_hz = (recording.get_captures() or [{}])[0].get("core:frequency")
            centre_hz = None if centre_hz is None else float(centre_hz)
    except InputError:
        raise
    except FileNotFoundError as error:
        raise refusal(f"needs {plain(str(error.filename))}, which is missing") from None
    except (OSError, ValueError, LookupError, TypeError, AttributeError, SigMFError) as error:
        raise refusal(f"cannot be read as SigMF: {plain(str(error)).rstrip('.')}") from None
    if not np.isfinite(peak := np.abs(samples).max()):
        raise refusal("holds samples that are not finite", "Check its core:datatype.")
    return (samples / (peak or 1)).astype(np.complex64), rate_hz, centre_hz


def _open(path: Path) -> Any:
    from sigmf import SigMFFile, sigmffile

    stem = path.with_suffix("") if path.suffix in (_META, _DATA) else path
    meta = Path(f"{stem}{_META}")
    if not meta.exists() and stem == path and path.exists():
        return sigmffile.fromfile(path, skip_checksum=True)  # an archive
    metadata = json.loads(meta.read_bytes())  # as bytes, so that a BOM does no harm
    data = meta.with_name(Path(metadata["global"].get("core:dataset", f"{stem}{_DATA}")).name)
    data.stat()
    return SigMFFile({"captures": [], "annotations": []} | metadata, data, skip_checksum=True)
