"""HTML from a template and its figures."""

from collections.abc import Mapping
from typing import Any

import jinja2
from matplotlib.figure import Figure

from airmeans.drawing.plots import as_data_uri
from common.errors import plain


def render(template: str, figures: Mapping[str, Figure], **facts: Any) -> str:
    templates = jinja2.Environment(loader=jinja2.PackageLoader("airmeans.drawing"), autoescape=True)
    templates.filters |= {"plain": plain, "number": _number}
    images = {name: as_data_uri(figure) for name, figure in figures.items()}
    templates.globals["keys"] = {name: figure.get_label() for name, figure in figures.items()}
    return templates.get_template(f"{template}.html.j2").render(images=images, **facts)


def _number(value: float | None, digits: int = 6) -> str:
    if not isinstance(value, int | float):
        return "not known"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:,.{digits}g}"
