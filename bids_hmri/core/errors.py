"""Errors that are the user's to mend, each with its exit code."""

import difflib
from collections.abc import Iterable, Sequence

HELP_PAGE = "logs/troubleshooting.html"  # in the output folder


class HmriError(Exception):
    """A fault whose message names the cause and the remedy, so that no traceback is needed."""

    exit_code = 1


class UsageError(HmriError):
    """A wrong option or setting."""

    exit_code = 2


class InvalidDatasetError(HmriError):
    """The input folder is not a BIDS dataset."""

    exit_code = 16


class NothingMatchedError(HmriError):
    """The selection holds nothing to process."""

    exit_code = 18


class BadDataError(HmriError):
    """A file is there, but cannot be used as it is."""

    exit_code = 65


class MissingInputError(HmriError):
    """A file or folder is not there."""

    exit_code = 66


class CannotWriteError(HmriError):
    """The output cannot be written."""

    exit_code = 73


def gather(faults: Sequence[HmriError]) -> HmriError:
    """Return one error that lists all `faults`, of the first one's kind."""
    messages = list(dict.fromkeys(str(fault) for fault in faults))
    if len(messages) == 1:
        return faults[0]
    return error_for(faults[0].exit_code)(
        f"{len(messages)} faults:\n" + "\n".join(f"  - {text}" for text in messages)
    )


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the choice nearest to `word`, or else lists the choices."""
    by_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_case, n=1)
    if nearest:
        return f"Did you mean '{by_case[nearest[0]]}'?"
    shown = list(by_case.values())
    return f"Choose from: {', '.join(shown[:20])}{', ...' if len(shown) > 20 else ''}."


def help_on(code: str) -> str:
    """Return the ending of a warning, which says where its entry stands on the troubleshooting page."""
    return f"Help: {HELP_PAGE}#{code}"


def error_for(exit_code: int) -> type[HmriError]:
    """Return the kind of error that has this exit code."""
    return next((kind for kind in HmriError.__subclasses__() if kind.exit_code == exit_code), HmriError)
