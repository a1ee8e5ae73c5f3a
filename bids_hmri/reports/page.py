"""Filling the HTML templates. Every value is escaped."""

import math
import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

import jinja2
from markdown_it import MarkdownIt

from bids_hmri.core.documents import write_file
from bids_hmri.core.errors import HELP_PAGE, HmriError, help_on
from bids_hmri.core.text import read_json
from bids_hmri.core.version import __version__
from bids_hmri.quality.reference import troubleshooting_page
from bids_hmri.reports.references import cited_in, reference_lines

TITLES = {
    "R1map": "R1",
    "R2starmap": "R2*",
    "PDmap": "PD",
    "M0map": "Amplitude",
    "MTsat": "MTsat",
    "MTRmap": "MTR",
    "Chimap": "Susceptibility",
    "MVFmap": "Myelin volume fraction",
    "gratiomap": "g-ratio",
    "volume": "Volume",
    "joint": "All maps jointly",
}


def _number(value: Any) -> Any:
    if (
        value is None
        or isinstance(value, jinja2.Undefined)
        or (isinstance(value, float) and math.isnan(value))
    ):
        return "–"
    return (f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}") if isinstance(value, float) else value


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bids_hmri.reports"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = _number
    environment.filters["split_at_help"] = _split_at_help
    environment.globals["help_page"] = HELP_PAGE
    return environment


def _split_at_help(message: str) -> list[tuple[str, str]]:
    """Each stretch of text, with the code of the link that follows it."""
    parts = re.split(re.escape(help_on("")) + r"([a-z0-9-]+)", str(message))
    return list(zip(parts[::2], [*parts[1::2], ""], strict=True))


def _dataset_name(output: Path) -> str:
    """The input's name if it is still in reach, and else the derivatives' own."""
    name = ""
    try:
        description = read_json(output / "dataset_description.json")
        name = description.get("Name", "")
        source = Path(unquote(urlparse(str(description["DatasetLinks"]["raw"])).path))
        return str(read_json(source / "dataset_description.json").get("Name", name))
    except (HmriError, KeyError, TypeError):
        return str(name)


def write_help(output: Path) -> None:
    write_file(output / HELP_PAGE, _help_page())


@cache
def _help_page() -> str:
    text = MarkdownIt("js-default").render(troubleshooting_page().partition("\n")[2])
    text = re.sub(r"<h3>([a-z0-9-]+)</h3>", r'<h3 id="\1">\1</h3>', text)
    page = _environment().get_template("help.html")
    return page.render(title="Troubleshooting", version=__version__, text=text)


def write_page(output: Path, name: str, template: str, paragraphs: Sequence[str], **values: Any) -> None:
    shared = {
        "dataset": _dataset_name(output),
        "version": __version__,
        "titles": TITLES,
        "paragraphs": paragraphs,
    }
    page = (
        _environment()
        .get_template(template)
        .render(references=reference_lines(cited_in(" ".join(paragraphs))), **shared, **values)
    )
    write_file(output / name, page)
