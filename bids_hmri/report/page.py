"""Filling the HTML templates. Every value is escaped."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from markdown_it import MarkdownIt

from bids_hmri.core.catalogue import MAPS
from bids_hmri.core.documents import write_file
from bids_hmri.core.errors import HELP_PAGE, help_on
from bids_hmri.core.privacy import without_paths
from bids_hmri.core.version import __version__
from bids_hmri.derivatives import deviations
from bids_hmri.derivatives.metrics import Methods
from bids_hmri.derivatives.objections import OUT_OF_DATE
from bids_hmri.derivatives.store import read_record
from bids_hmri.settings.group import JOINT, VOLUME

_HEAD = 2000  # bytes of a page, within which its stamp lies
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
        finalize=lambda value: without_paths(value) if type(value) is str else value,
    )
    environment.filters.update(number=_number, split_at_help=_split_at_help)
    environment.globals.update(help_page=HELP_PAGE, version=__version__, titles=TITLES)
    return environment


def _split_at_help(message: str) -> list[tuple[str, str]]:
    """Each stretch of text, with the code of the link that follows it."""
    parts = re.split(re.escape(help_on("")) + r"([a-z0-9-]+)", str(message))
    return list(zip(parts[::2], [*parts[1::2], ""], strict=True))


def write_help(output: Path, markdown: str) -> None:
    """Write the troubleshooting page, to which the warnings link."""
    page = _environment().get_template("help.html")
    write_file(output / HELP_PAGE, page.render(title="Troubleshooting", text=_as_html(markdown)))


@cache
def _as_html(markdown: str) -> str:
    text = MarkdownIt("js-default").render(markdown.partition("\n")[2])
    return re.sub(r"<h3>([a-z0-9-]+)</h3>", r'<h3 id="\1">\1</h3>', text)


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
    if paragraphs or citation.endswith("group"):  # the group's text must not outlive its results
        items = "".join(f"- {line}\n" for line in references)
        write_file(output / "logs" / f"{citation}.md", "\n\n".join([*paragraphs, "## References", items]))
        entries = [_bibtex(key, *paper) for key, paper in papers.items()]
        write_file(output / "logs" / f"{citation}.bib", "\n".join(entries))
    description = read_record(output / "dataset_description.json")
    dataset = description.get("SourceName") or description.get("Name", "")
    values |= {"dataset": dataset, "paragraphs": paragraphs, "references": references}
    write_file(output / name, _environment().get_template(template).render(values))


def stamp_in(page: Path) -> str | None:
    """Return the stamp of what a page was made from, if it exists and has one."""
    with suppress(OSError), page.open(errors="replace") as file:
        found = re.search(r'name="made-from" content="([^"]*)"', file.read(_HEAD))
        return found[1] if found else None
    return None


def outdate_pages(output: Path, label: str | None = None) -> None:
    """Put a notice in the place of the group's page, and of one participant's, before their results change.

    So a run that is killed leaves no page that shows the results of before.
    """
    if label:
        _outdate(output / f"sub-{label}.html", f"participant --participant-label {label}")
    for page in (output / deviations.FOLDER).glob("sub-*.html"):
        _outdate(page, "group")
    if _outdate(output / "group.html", "group"):
        write_file(output / "logs" / "CITATION_group.md", "This text is out of date. See group.html.\n")


def _outdate(page: Path, options: str) -> bool:
    is_due = page.exists() and stamp_in(page) != OUT_OF_DATE
    if is_due:
        write_file(page, outdated_page(page.stem, options))
    return is_due


def outdated_page(title: str, options: str) -> str:
    """Return the notice that stands for a page until the command with these `options` renews it."""
    notice = _environment().get_template("outdated.html")
    return notice.render(title=title, options=f"{options} --reports-only", stamp=OUT_OF_DATE)


def _bibtex(key: str, names: str, title: str, source: str) -> str:
    authors = " and ".join(name.replace(" ", ", ", 1) for name in names.split(", "))
    fields = {"author": authors, "title": f"{{{title}}}", "journal": source, "year": key.split()[1][:4]}
    lines = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items())
    return f"@article{{{key.replace(' ', '')},\n{lines}}}\n"
