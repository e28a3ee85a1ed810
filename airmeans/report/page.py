"""What every page of a run shares: its settings, its warnings, and files that may be damaged."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path

from matplotlib.figure import Figure

from airmeans.drawing.page import render
from airmeans.results.run import Run
from common.errors import log
from common.jobs import file_names as names
from common.settings.experiment import Settings
from common.settings.experiment_file import flat_settings
from common.storage import write_text
from hardware.backends import is_real

_MAX_WARNINGS = 20


def write_page(
    path: Path,
    template: str,
    run: Run,
    settings: Settings,
    figures: Mapping[str, Figure],
    **facts: object,
) -> Path:
    assert run.folder is not None
    said = (line.partition(" WARNING ")[2] for line in events_of(run.folder))
    warnings = [*dict.fromkeys(filter(None, said))]
    if (more := len(warnings) - _MAX_WARNINGS) > 0:
        warnings[_MAX_WARNINGS:] = [f"{more} more are in events.log."]
    facts |= {"name": run.folder.resolve().name, "summary": run.summary, "warnings": warnings}
    facts |= {"settings": settings, "flat_settings": flat_settings(settings)}
    write_text(path, render(template, figures, real_radio=is_real(settings.radio.backend), **facts))
    return path


@contextlib.contextmanager
def if_readable(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, LookupError, TypeError, ZeroDivisionError):
        log.warning("%s is not as the run wrote it, so its picture is left out.", path)


def events_of(folder: Path) -> list[str]:
    path = folder / names.EVENTS
    return path.read_text("utf-8", "replace").splitlines() if path.exists() else []
