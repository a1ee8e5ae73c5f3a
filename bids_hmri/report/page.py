"""Filling the HTML templates. Every value is escaped."""

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

import jinja2
import pandas as pd
from markdown_it import MarkdownIt

from bids_hmri.core.catalogue import MAPS
from bids_hmri.core.documents import write_file
from bids_hmri.core.errors import HELP_PAGE, HmriError, help_on
from bids_hmri.core.text import read_json
from bids_hmri.core.version import __version__
from bids_hmri.derivatives.metrics import Methods
from bids_hmri.settings.group import JOINT, VOLUME

TITLES = {suffix: kind.title for suffix, kind in MAPS.items()} | {VOLUME: "Volume", JOINT: "All maps jointly"}


def _number(value: Any) -> Any:
    if isinstance(value, jinja2.Undefined) or pd.isna(value):
        return "–"
    if not isinstance(value, float):
        return value
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bids_hmri.report"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=_number, split_at_help=_split_at_help)
    environment.globals.update(help_page=HELP_PAGE, version=__version__, titles=TITLES)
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


def write_help(output: Path, markdown: str) -> None:
    """Write the troubleshooting page, to which the warnings link."""
    text = MarkdownIt("js-default").render(markdown.partition("\n")[2])
    text = re.sub(r"<h3>([a-z0-9-]+)</h3>", r'<h3 id="\1">\1</h3>', text)
    page = _environment().get_template("help.html")
    write_file(output / HELP_PAGE, page.render(title="Troubleshooting", text=text))


def write_page(
    output: Path, name: str, template: str, methods: Sequence[Methods], citation: str, **values: Any
) -> None:
    """Write a page that ends in its `methods`, and those as the files `citation` in Markdown and BibTeX."""
    paragraphs = list(dict.fromkeys(part.text for part in methods if part.text))
    papers = dict(sorted(entry for part in methods for entry in part.references.items()))
    references = [
        f"{authors.replace(', others', ' et al.')} ({key.split()[1]}). {title}. {source}."
        for key, (authors, title, source) in papers.items()
    ]
    if paragraphs:
        items = "".join(f"- {line}\n" for line in references)
        write_file(output / "logs" / f"{citation}.md", "\n\n".join([*paragraphs, "## References", items]))
        entries = [_bibtex(key, *paper) for key, paper in papers.items()]
        write_file(output / "logs" / f"{citation}.bib", "\n".join(entries))
    values |= {"dataset": _dataset_name(output), "paragraphs": paragraphs, "references": references}
    write_file(output / name, _environment().get_template(template).render(values))


def _bibtex(key: str, names: str, title: str, source: str) -> str:
    authors = " and ".join(name.replace(" ", ", ", 1) for name in names.split(", "))
    fields = {"author": authors, "title": f"{{{title}}}", "journal": source, "year": key.split()[1][:4]}
    lines = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items())
    return f"@article{{{key.replace(' ', '')},\n{lines}}}\n"
