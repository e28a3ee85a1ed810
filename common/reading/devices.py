"""Which device holds each row."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from common import limits
from common.arrays import Bools, Ints
from common.errors import InputError
from common.reading.account import log
from common.reading.messages import explaining_os_errors, label_of, listed, quoted
from common.reading.names import DEVICE_COLUMN, trimmed
from common.reading.table import Column, Request, Table, check_limits

Labels = tuple[Ints, list[str]]  # each row's place in a list of names

_SUFFIXES = "csv|tsv|txt|dat|data|xlsx|xlsm|npy|npz|mat"
_COPIES = "arff|parquet"  # like compressed files, these often lie beside their source
_DATA_FILE = re.compile(rf"(?is)(.+)\.(?:({_SUFFIXES})|{_COPIES})(\.gz|\.bz2|\.xz)?")


def device_files(folder: Path, request: Request) -> dict[str, Path]:
    """A folder's data files, under the names of their devices."""
    label = label_of(folder)
    files: dict[str, Path] = {}
    with explaining_os_errors(folder):
        found = [(path, _DATA_FILE.fullmatch(path.name)) for path in sorted(folder.iterdir())]
        sources = {match[1] for _, match in found if match and match[2] and not match[3]}
        for path, match in found:
            is_hidden = path.name.startswith((".", "~$"))  # or one of Excel's locks
            is_copy = match and (match[3] or not match[2]) and match[1] in sources
            is_note = path.stem.lower() in ("readme", "license", "licence")
            if not match or is_hidden or is_copy or is_note or path.is_dir():
                why = "hidden" if is_hidden else "not read as data"
                request.ledger.pass_over("file", why, [label_of(path)], not is_hidden)
            elif (twin := files.setdefault(trimmed(match[1]), path)) is not path:
                both = listed([twin.name, path.name])
                raise InputError(f"{label} has two files for one device: {both}.", "Keep one.")
        size = sum(path.stat().st_size for path in files.values() if path.exists())
    check_limits(label, devices=len(files), file_bytes=size)
    if not files:
        cure = f"Put one file for each device there, ending in {_SUFFIXES}|{_COPIES}."
        raise InputError(f"{label} is a folder with no data file in it.", cure.replace("|", ", "))
    return dict(sorted(files.items()))


def device_column(table: Table, request: Request) -> Column | None:
    if request.options.device_column:
        cure = "Choose among those with --device-column, or deal the rows out with --devices."
        return table.require(request.options.device_column, cure)
    labelled = [column for column in table.columns if column.labels and not column.is_declared]
    if len(labelled) > 1:
        cause = f"{table.label} has {len(labelled)} columns named {quoted(DEVICE_COLUMN)}."
        raise InputError(cause, "Rename all but one.")
    return labelled[0] if labelled else None


def labels_of(table: Table, column: Column, kept: Bools) -> Labels:
    """The devices of the kept rows. A name that only rows left out have is no device."""
    assert column.labels is not None
    codes, names = column.labels
    own = codes if kept.all() else codes[kept]
    in_use = np.bincount(own, minlength=len(names)) > 0
    names = [trimmed(name) for name in names]
    for code in np.flatnonzero(in_use):
        if not 0 < len(names[code]) <= limits.MAX_NAME_LENGTH:
            row = int(np.argmax((codes == code) & kept))
            raise InputError(
                f"{table.place(row)}: the device column {quoted(column.name)} "
                + (f"holds {quoted(names[code])}." if names[code] else "is empty."),
                f"Give each row a device name of 1 to {limits.MAX_NAME_LENGTH} characters, "
                "or deal the rows out with --devices.",
            )
    used = [name for name, is_used in zip(names, in_use, strict=True) if is_used]
    if lost := sorted(set(names) - {"", *used}):
        log.warning("%s: no whole row, so no device, for %s.", table.label, listed(lost))
    return own if in_use.all() else (np.cumsum(in_use) - 1)[own], used


def merged(parts: Sequence[Labels], label: str) -> tuple[Ints, tuple[str, ...]]:
    """One numbering of the devices, sorted by name."""
    names = sorted({name for _, own in parts for name in own})
    check_limits(label, devices=len(names))
    alike: dict[str, str] = {}
    for name in names:
        if (twin := alike.setdefault(name.casefold(), name)) != name:
            log.warning("%s: %s and %s count as two devices.", label, quoted(twin), quoted(name))
            break
    number = {name: at for at, name in enumerate(names)}
    device = [np.array([number[name] for name in own], np.int64)[codes] for codes, own in parts]
    return np.concatenate(device) if device[1:] else device[0], tuple(names)
