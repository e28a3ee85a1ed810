"""What every page of a run shares: its account, its settings, and files that may be damaged."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from airmeans.drawing.page import render
from airmeans.results.account import account_of
from airmeans.results.glance import Glance
from airmeans.results.run import Run
from common.errors import log
from common.jobs import file_names as names
from common.settings.experiment import Settings
from common.settings.experiment_file import flat_settings
from common.storage import write_text
from hardware.backends import is_real

_LEFT_OUT = "%s is not as the run wrote it, so its picture is left out."


def write_page(
    path: Path,
    template: str,
    run: Run,
    settings: Settings,
    figures: Mapping[str, Figure],
    damaged: Sequence[str] = (),
    **facts: object,
) -> Path:
    assert run.folder is not None
    account = account_of(seen := Glance(run.folder), run.summary.get("pooled_inertia"))
    account.warnings += [_LEFT_OUT % name for name in damaged if name not in seen.damaged]
    facts |= {"name": account.name, "summary": run.summary, "account": account}
    facts |= {"settings": settings, "flat_settings": flat_settings(settings)}
    write_text(path, render(template, figures, real_radio=is_real(settings.radio.backend), **facts))
    return path


@contextlib.contextmanager
def if_readable(path: Path, damaged: list[str]) -> Iterator[None]:
    try:
        yield
    except (ValueError, LookupError, TypeError, ZeroDivisionError):
        log.warning(_LEFT_OUT, path)
        damaged.append(path.name)


def events_of(folder: Path) -> list[str]:
    path = folder / names.EVENTS
    return path.read_text("utf-8", "replace").splitlines() if path.exists() else []
