"""Render the report's templates. Everything is escaped, and nothing is fetched."""

import io
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import jinja2

from mrsx._version import __version__


def number(value: Any, digits: int = 3) -> str:
    """A cell of a table.

    >>> number(1234.5), number(0.012345), number(2.0), number(None), number(float("inf"))
    ('1234', '0.0123', '2.00', '–', '∞')
    """
    if isinstance(value, str | int):
        return str(value)
    if value is None or value != value:
        return "–"
    if abs(value) == float("inf"):
        return "∞" if value > 0 else "−∞"
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e6 else f"{value:#.{digits}g}"


@cache
def _environment() -> jinja2.Environment:
    loader = jinja2.PackageLoader("mrsx.report")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.filters["number"] = number
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(version=__version__, **values)


def png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()


def scan_page(viewer: dict[str, Any], sections: Sequence[Mapping[str, Any]] = ()) -> str:
    """Each section has a title, a text, and a table and an image that may be None."""
    return render("scan.html", viewers=[viewer], sections=sections)
