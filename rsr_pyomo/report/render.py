"""Rendering of pages that share one look (``templates/base.html``) and work offline."""

from __future__ import annotations

import base64
import io
import math
import numbers
import re
from pathlib import Path

import jinja2
from markupsafe import Markup, escape
from matplotlib.figure import Figure

TEMPLATES = Path(__file__).parent / "templates"


def render(template: Path, **context: object) -> str:
    """Fill a template, which may extend ``base.html`` and import ``parts.html``.

    All values are escaped, so users' names stay text.
    """
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([template.parent, TEMPLATES]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(cell=cell, prose=prose, data_uri=_data_uri)
    return environment.get_template(template.name).render(context)


def png(figure: Figure) -> bytes:
    """Draw a figure, sharp enough for a dense screen."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150)
    return image.getvalue()


def cell(value: object, digits: int = 6) -> str:
    """Write a value for a table; a missing one is a dash."""
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        value = None if math.isnan(value) else f"{float(value) + 0.0:.{digits}g}"
    elif isinstance(value, complex):
        value = f"{value:.{digits}g}"
    return "\N{EN DASH}" if value is None else str(value)


def prose(text: str) -> Markup:
    """Escape text, and set what stands between backticks as code."""
    return Markup(re.sub(r"(`+)(.+?)\1", r"<code>\2</code>", str(escape(text))))


def _data_uri(image: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(image).decode()
