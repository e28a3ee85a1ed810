"""Each sender in a user's recording is heard where it was, and nowhere else."""

import json
import shutil

import numpy as np
import pytest
from scipy.io import wavfile

from common.errors import InputError
from hardware.air.port import Antenna
from tests.hardware.air.test_air import air_with
from tests.support.data_files import warnings_of

RATE_HZ = 2e6


def sender(khz, count=4000, rate_hz=RATE_HZ):
    """(count, 2): I and Q."""
    return 0.4 * np.exp(2e3j * np.pi * khz * np.arange(count) / rate_hz)[:, None].view(float)


def saved(folder, data, captures=({},), name="take", **about):
    def core(fields):
        return {f"core:{key}": value for key, value in fields.items()}

    folder.mkdir(exist_ok=True)
    (folder / f"{name}.sigmf-data").write_bytes(bytes(data))
    about = core({"datatype": "cf64_le", "sample_rate": RATE_HZ} | about)
    meta = {"global": about, "captures": list(map(core, captures))}
    (path := folder / f"{name}.sigmf-meta").write_text(json.dumps(meta))
    return path


def shares(path, carrier_hz=915e6):
    """Of the power, by offset in kHz. Those under 2% are left out."""
    air = air_with(interference=str(path), interference_db=40)
    samples = air.listen(Antenna("rx", carrier_hz, RATE_HZ, 20), 8000)
    power = np.mean(np.abs(np.fft.fft(samples.reshape(-1, 100))) ** 2, axis=0)
    found = zip(np.fft.fftfreq(100, 1e3 / RATE_HZ).round(), power / power.sum(), strict=True)
    return {int(khz): round(share, 1) for khz, share in found if share > 0.02}


@pytest.mark.parametrize("kind", ["<f4", "<f8", ">f4", "<i2", ">i2", "<i4", "i1", "u1", "<u2"])
@pytest.mark.parametrize("form", ["complex", "two channels", "two antennas"])
def test_every_datatype(tmp_path, caplog, kind, form):
    part = np.dtype(kind)
    full = 1 if part.kind == "f" else 2 ** (8 * part.itemsize - 1)
    parts = np.hstack([sender(240), sender(-500)][: 1 + (form == "two antennas")])
    data = ((parts + (part.kind == "u")) * full).astype(part).tobytes() + b"\1"  # stopped midway
    datatype = f"{part.kind}{8 * part.itemsize}" + {"<": "_le", ">": "_be"}.get(kind[0], "")
    datatype = ("r" if form == "two channels" else "c") + datatype
    path = saved(tmp_path, data, datatype=datatype, num_channels=1 + (form != "complex"))
    assert shares(path) == {240: 1}
    assert not warnings_of(caplog)


@pytest.mark.parametrize(("kind", "zero", "full"), [("i2", 0, 3e4), ("u1", 128, 127), ("f4", 0, 1)])
def test_a_wav_file_holds_i_and_q(tmp_path, caplog, kind, zero, full):
    frames = (zero + full * sender(-420)).astype(kind)
    wavfile.write(path := tmp_path / "take.WAV", int(RATE_HZ), frames)
    assert shares(path) == {-420: 1}
    path.write_bytes(path.read_bytes()[: -frames.itemsize])
    with pytest.raises(InputError, match="cut short"):
        shares(path)
    wavfile.write(path, int(RATE_HZ), frames[:, 0])
    assert shares(path) == {-420: 0.5, 420: 0.5}
    assert "not I/Q" in warnings_of(caplog)


@pytest.mark.parametrize("rate_hz", [2e6, 2.4e6])
def test_a_sender_outside_the_band_does_not_wrap_into_it(tmp_path, rate_hz):
    both = sum(sender(khz, round(rate_hz / 500), rate_hz) for khz in (900, -340, -800))
    assert shares(saved(tmp_path, both, [{"frequency": 914.3e6}], sample_rate=rate_hz)) == {200: 1}


def test_nor_when_the_receiver_tunes_away(tmp_path):
    path = saved(tmp_path, sender(600) + sender(-600), [{"frequency": 915e6}])
    assert shares(path, 915.7e6) == {-100: 1}
    assert shares(path, 913.8e6) == {600: 1}


@pytest.mark.parametrize(
    ("centres_hz", "offset", "found"),
    [
        ((915.1e6, 914.6e6), 0, {300: 0.5, -200: 0.5}),
        ((915.1e6, 914.6e6), 70_000, {300: 0.5, -200: 0.5}),
        ((2.4e9, 915e6), 0, {200: 1}),
        ((433e6, 433.4e6), 0, {200: 0.5, 600: 0.5}),
    ],
)
def test_each_capture_plays_at_its_own_frequency(tmp_path, centres_hz, offset, found):
    captures = [
        {"sample_start": offset + 2000 * at, "frequency": hz} for at, hz in enumerate(centres_hz)
    ]
    assert shares(saved(tmp_path, sender(200), captures, offset=offset)) == found


def test_headers_and_a_trailer_are_no_samples(tmp_path):
    parts = sender(160)
    data = b"\xff" * 11 + bytes(parts[:700]) + b"\xff" * 8 + bytes(parts[700:]) + b"\xff" * 40
    captures = {"header_bytes": 11}, {"sample_start": 700, "header_bytes": 8}
    assert shares(saved(tmp_path, data, captures, trailing_bytes=40)) == {160: 1}


def test_the_dump_of_a_sigmf_object_is_read(tmp_path):
    path = saved(tmp_path, sender(160))
    path.write_text(f'{{"_metadata": {path.read_text()}}}')
    assert shares(path) == {160: 1}


@pytest.mark.parametrize(
    ("data", "datatype"),
    [
        (sender(130), "cf32_le"),
        (sender(130).astype("<f4"), "cf32_be"),
        (sender(130).astype("<f4"), "ci16_le"),
        ((3e4 * sender(130)).astype("<i2"), "cf32_le"),
        ((3e4 * sender(130)).astype("<i2"), "ci16_be"),
        ((3e3 * sender(130)).astype("<i2"), "cu8"),
        ((128 + 99 * sender(130)).astype("u1"), "ci8"),
        (sender(130), "complex64"),
    ],
)
def test_a_wrong_datatype_is_named(tmp_path, caplog, data, datatype):
    try:
        shares(saved(tmp_path, data, datatype=datatype))
        said = warnings_of(caplog)
    except InputError as error:
        said = str(error)
    assert "core:datatype" in said


@pytest.mark.parametrize(
    ("form", "suffix"), [("tar", ".sigmf"), ("gztar", ".sigmf.gz"), ("zip", ".sigmf.zip")]
)
def test_an_archive_holds_one_whole_recording(tmp_path, form, suffix):
    def packed():
        made = shutil.make_archive(tmp_path / "packed", form, tmp_path, "in")
        return shutil.move(made, tmp_path / f"packed{suffix}")

    saved(tmp_path / "in", sender(160))
    path = packed()
    assert shares(path) == {160: 1}
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="cut short"):
        shares(path)
    saved(tmp_path / "in", sender(40), name="other")
    with pytest.raises(InputError, match=r"several recordings: .*other"):
        shares(packed())
