"""What every page shares: its templates, its numbers, and the run's warnings."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from airmeans.drawing.plots import as_data_uri
from common.errors import log, plain
from edge_server.store import run_folder

_MAX_WARNINGS = 20


def render(template: str, figures: Mapping[str, Figure], **facts: Any) -> str:
    templates = jinja2.Environment(loader=jinja2.PackageLoader("airmeans.drawing"), autoescape=True)
    templates.filters |= {"plain": plain, "number": _number}
    images = {name: as_data_uri(figure) for name, figure in figures.items()}
    return templates.get_template(f"{template}.html.j2").render(images=images, **facts)


def _number(value: float | None, digits: int = 6) -> str:
    if not isinstance(value, int | float):
        return "not known"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:,.{digits}g}"


@contextlib.contextmanager
def if_readable(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, LookupError, TypeError, ZeroDivisionError):
        log.warning("%s is not as the run wrote it, so its picture is left out.", path)


def events_of(folder: Path) -> list[str]:
    path = folder / run_folder.EVENTS
    return path.read_text("utf-8", "replace").splitlines() if path.exists() else []


def warnings_of(folder: Path) -> list[str]:
    said = [*dict.fromkeys(filter(None, (x.partition(" WARNING ")[2] for x in events_of(folder))))]
    if len(said) > _MAX_WARNINGS:
        return [*said[:_MAX_WARNINGS], f"{len(said) - _MAX_WARNINGS} more are in events.log."]
    return said
