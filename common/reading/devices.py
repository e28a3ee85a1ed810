"""Which device holds each row."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from common import limits
from common.arrays import Bools, Ints
from common.errors import InputError
from common.reading.formats import SUFFIXES
from common.reading.messages import explaining_os_errors, label_of, listed, quoted
from common.reading.names import DEVICE_COLUMN, trimmed
from common.reading.table import Column, Request, Table, check_bytes, check_device_count

log = logging.getLogger("airmeans")

Labels = tuple[Ints, list[str]]  # each row's place in a list of names


def device_files(folder: Path) -> dict[str, Path]:
    """A folder's data files, under the names of their devices."""
    label = label_of(folder)
    files: dict[str, Path] = {}
    others = []
    with explaining_os_errors(folder):
        for path in sorted(folder.iterdir()):
            if path.name.startswith((".", "~$")):  # hidden files, and Excel's locks
                continue
            is_note = path.stem.lower() in ("readme", "license", "licence")
            if path.suffix.lower() not in SUFFIXES or is_note or path.is_dir():
                others.append(path.name)
            elif files.setdefault(trimmed(path.stem), path) is not path:
                both = listed([files[trimmed(path.stem)].name, path.name])
                raise InputError(f"{label} has two files for one device: {both}.", "Keep one.")
            check_device_count(label, len(files))
        size = sum(path.stat().st_size for path in files.values() if path.exists())
    check_bytes(label, size, limits.MAX_FILE_BYTES)
    if not files:
        raise InputError(
            f"{label} is a folder with no data file in it.",
            f"Put one file for each device there ({', '.join(SUFFIXES)}).",
        )
    if others:
        log.warning("%s: not read as data: %s.", label, listed(others))
    return dict(sorted(files.items()))


def device_column(table: Table, request: Request) -> Column | None:
    if request.options.device_column:
        cure = "Choose among those with --device-column, or deal the rows out with --devices."
        return table.require(request.options.device_column, cure)
    labelled = [column for column in table.columns if column.labels and not column.is_declared]
    if len(labelled) > 1:
        raise InputError(
            f"{table.label} has {len(labelled)} columns named {quoted(DEVICE_COLUMN)}.",
            "Rename all but one.",
        )
    return labelled[0] if labelled else None


def labels_of(table: Table, column: Column, kept: Bools) -> Labels:
    """The devices of the kept rows. A name that only rows left out have is no device."""
    assert column.labels is not None
    codes, names = column.labels
    in_use = np.bincount(codes[kept], minlength=len(names)) > 0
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
    return (np.cumsum(in_use) - 1)[codes[kept]], used


def merged(parts: Sequence[Labels], label: str) -> tuple[Ints, tuple[str, ...]]:
    """One numbering of the devices, sorted by name."""
    names = sorted({name for _, own in parts for name in own})
    check_device_count(label, len(names))
    alike: dict[str, str] = {}
    for name in names:
        if (twin := alike.setdefault(name.casefold(), name)) != name:
            log.warning("%s: %s and %s count as two devices.", label, quoted(twin), quoted(name))
            break
    number = {name: at for at, name in enumerate(names)}
    device = [np.array([number[name] for name in own], np.int64)[codes] for codes, own in parts]
    return np.concatenate(device), tuple(names)
