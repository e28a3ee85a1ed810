"""The I/Q samples in a user's SigMF recording, SigMF archive or WAV file."""

import contextlib
import json
import re
import tarfile
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePath
from typing import Annotated, Any

import msgspec
import numpy as np

from common.arrays import Samples
from common.errors import InputError, log, plain
from common.wording import listed, quoted

MAX_RECORDED_SAMPLES = 2**25  # before and after resampling
_META, _DATA = ".sigmf-meta", ".sigmf-data"
_HOW_TO_DESCRIBE = (
    f"Name a SigMF recording. For raw samples, rename the file NAME{_DATA}, and put beside it a "
    f'NAME{_META} such as {{"global": {{"core:datatype": "cu8", "core:sample_rate": 2400000, '
    '"core:version": "1.0.0"}, "captures": [], "annotations": []}.'
)
_CHECK_TYPE = "Check its core:datatype."
Count = Annotated[int, msgspec.Meta(ge=0)]
Hertz = Annotated[float, msgspec.Meta(ge=-1e15, le=1e15)]


class _Global(msgspec.Struct, rename="core:{}".format):
    datatype: str
    sample_rate: float | None = None
    num_channels: Annotated[int, msgspec.Meta(ge=1)] = 1
    frequency: Hertz | None = None  # where some recorders put it
    dataset: str | None = None
    offset: Count = 0
    trailing_bytes: Count = 0


class _Capture(msgspec.Struct, rename="core:{}".format):
    sample_start: Count = 0
    frequency: Hertz | None = None
    header_bytes: Count = 0


class _Metadata(msgspec.Struct):
    about: _Global = msgspec.field(name="global")
    captures: list[_Capture] = []


# Its sample rate in Hz; and each tuning's centre in Hz, with its samples.
Recording = tuple[float, list[tuple[float | None, Samples]]]
# The metadata, the size of the data in bytes, and a function that reads those.
_Opened = tuple[_Metadata, int, Callable[[], bytes]]


class _Unfit(Exception):
    """Its arguments are what is wrong with the file, and the cure."""


def read_recording(path: str, wanted_rate_hz: float) -> Recording:
    """Of the first antenna, with a peak of 1."""
    subject, cure = f"air.interference: {plain(path)}", _HOW_TO_DESCRIBE
    try:
        with warnings.catch_warnings(), contextlib.ExitStack() as stack:
            warnings.simplefilter("ignore")
            return _decoded(_opened(Path(path), stack), wanted_rate_hz, subject)
    except _Unfit as unfit:
        cause, cure = unfit.args
    except FileNotFoundError as error:
        cause = f"needs {plain(str(error.filename))}, which is missing"
    except (tarfile.TarError, zipfile.BadZipFile, EOFError):
        cause, cure = "is an archive that is cut short or damaged", "Copy it again."
    except Exception as error:  # libraries raise errors of every type
        cause = f"cannot be read as SigMF: {plain(str(error)).rstrip('.')}"
    raise InputError(f"{subject} {cause}.", cure)


def _parsed(tree: Any) -> _Metadata:
    """A dump of the `sigmf` package's own object has everything under `_metadata`."""
    tree = tree.get("_metadata", tree) if isinstance(tree, dict) else tree
    return msgspec.convert(tree, _Metadata, strict=False)


def _opened(path: Path, stack: contextlib.ExitStack) -> _Opened:
    from scipy.io import wavfile
    from sigmf import sigmffile

    stem = path.with_suffix("") if path.suffix in (_META, _DATA) else path
    if (meta := Path(f"{stem}{_META}")).exists() or stem != path:
        metadata = _parsed(json.loads(meta.read_bytes()))  # as bytes, so that a BOM does no harm
        data = meta.with_name(Path(metadata.about.dataset or f"{stem}{_DATA}").name)
    elif not path.exists():
        raise _Unfit("does not exist", "Check the path.")
    elif re.search(r"(?i)\.(sigmf|tar|tgz|zip)(\.gz|\.xz|\.bz2)?$", path.name):
        return _from_archive(path, stack)
    elif path.suffix.lower() == ".wav":
        try:
            rate_hz, frames = wavfile.read(path)
        except Exception as error:
            cause = f"is cut short, or is no WAV file ({plain(str(error))})"
            raise _Unfit(cause, "Copy it again, or have an audio editor save it anew.") from None
        order, channels = "be" if frames.dtype.str[0] == ">" else "le", frames[:1].size
        datatype = f"r{frames.dtype.kind}{8 * frames.itemsize}_{order}"
        return _Metadata(_Global(datatype, rate_hz, channels or 1)), frames.nbytes, frames.tobytes
    elif path.suffix == ".sigmf-collection":
        raise _Unfit("lists several recordings", f"Name the {_META} of one of them.")
    else:  # the package describes some instruments' own files
        described = sigmffile.fromfile(path, skip_checksum=True)
        metadata, data = _parsed(described.ordered_metadata()), Path(described.data_file)
    return metadata, data.stat().st_size, data.read_bytes


def _from_archive(path: Path, stack: contextlib.ExitStack) -> _Opened:
    open_member: Any
    if path.suffix.lower() == ".zip":
        zipped = stack.enter_context(zipfile.ZipFile(path))
        sizes, open_member = {m.filename: m.file_size for m in zipped.infolist()}, zipped.open
    else:
        tarred = stack.enter_context(tarfile.open(path))  # noqa: SIM115
        sizes, open_member = {m.name: m.size for m in tarred if m.isfile()}, tarred.extractfile
    # macOS packs a hidden twin beside each file.
    metas = [name for name in sizes if name.endswith(_META) and PurePath(name).name[:2] != "._"]
    if metas[1:]:
        cause = f"holds several recordings: {listed(metas)}"
        raise _Unfit(cause, "Unpack the archive, and name one of them.")
    if not metas or (data := metas[0].removesuffix(_META) + _DATA) not in sizes:
        cause = f"is cut short, or lacks a {_META} with its {_DATA}"
        raise _Unfit(cause, "Copy it again, or unpack it and name the recording.")
    metadata = _parsed(json.loads(open_member(metas[0]).read()))
    return metadata, sizes[data], lambda: bytes(open_member(data).read())


def _decoded(opened: _Opened, wanted_rate_hz: float, subject: str) -> Recording:
    metadata, size, read = opened
    about = metadata.about
    if not 1e3 <= (rate_hz := about.sample_rate or 0) <= 1e11:
        raise _Unfit("has no plausible core:sample_rate", f"Give it in the {_META} file, in Hz.")
    named = re.fullmatch(r"([cr])([fiu])(8|16|32|64)(?:_([lb])e)?", about.datatype.lower())
    if not named:
        cure = "Use one of SigMF's, such as cf32_le, ci16_le or cu8."
        raise _Unfit(f"has the core:datatype {quoted(about.datatype)}", cure)
    part = np.dtype(f"{'>' if named[4] == 'b' else '<'}{named[2]}{int(named[3]) // 8}")
    width = about.num_channels * (2 if named[1] == "c" else 1)
    captures = sorted(metadata.captures, key=lambda each: each.sample_start) or [_Capture()]
    unused = about.trailing_bytes + sum(capture.header_bytes for capture in captures)
    count = max(size - unused, 0) // (step := width * part.itemsize)  # a recorder may stop midway
    if not 16 <= count <= (most := int(MAX_RECORDED_SAMPLES * min(rate_hz / wanted_rate_hz, 1))):
        raise _Unfit(f"holds {count:,} samples", f"Give a part of it that holds 16 to {most:,}.")
    # A part of a longer recording may count its samples from the start of the whole.
    first = about.offset if captures[0].sample_start >= about.offset else 0
    starts = [0, *(min(capture.sample_start - first, count) for capture in captures[1:]), count]
    data, skipped, blocks, centres_hz = read(), 0, [], {0: about.frequency}
    for capture, start, stop in zip(captures, starts, starts[1:], strict=False):
        skipped += capture.header_bytes
        blocks.append(np.frombuffer(data, part, (stop - start) * width, skipped + start * step))
        if start < stop and capture.frequency not in (None, next(reversed(centres_hz.values()))):
            centres_hz[start] = capture.frequency
    samples = _as_samples(np.concatenate(blocks).reshape(count, width), named[1] == "c", subject)
    stretches = np.split(samples, list(centres_hz)[1:])
    return rate_hz, list(zip(centres_hz.values(), stretches, strict=True))


def _as_samples(parts: Any, is_complex: bool, subject: str) -> Samples:
    """`parts` is (samples, numbers in each). SDR programs store I and Q as two real channels."""
    has_q, kind = is_complex or parts.shape[1] == 2, parts.dtype.kind
    if not has_q:
        said = "%s is real, not I/Q, so each sender plays on both sides of the centre. %s"
        log.warning(said, subject, _CHECK_TYPE)
    samples = np.zeros(len(parts), np.complex64)
    numbers, full_scale = samples.view(np.float32).reshape(-1, 2), 2.0 ** (8 * parts.itemsize - 1)
    numbers[:, : 1 + has_q] = parts[:, : 1 + has_q]
    numbers[:, : 1 + has_q] -= full_scale * (kind == "u")
    if not np.isfinite(peak := (sizes := np.abs(samples)).max()):
        raise _Unfit("holds samples that are not finite", _CHECK_TYPE)
    if kind == "f" and (peak > 1e12 or 0 < peak < 1e-30):
        raise _Unfit(f"holds samples up to {peak:.2g}, as no receiver gives", _CHECK_TYPE)
    # Bytes of another type fill every corner of an integer's range, or many decades of a float's.
    low, high = np.quantile(sizes[sizes > 0], (0.1, 0.9)) if peak else (1, 1)
    if high > 1e6 * low if kind == "f" else np.mean(sizes > 1.02 * full_scale) > 0.05:
        log.warning("%s is overdriven, or its core:datatype is wrong.", subject)
    samples /= peak or 1
    return samples
