"""From the files as they are stored to magnitude and phase images on a common scale."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from bids_hmri.core.errors import BadDataError, HmriError
from bids_hmri.dataset.reconstruction import philips_rescale
from bids_hmri.dataset.scans import WEIGHTED, Scan, require_one_grid
from bids_hmri.quality.ledger import Ledger
from bids_hmri.transmit import METHODS


def holds_signal(scan: Scan) -> bool:
    """Whether its values count only in proportion to another image's. Phase and maps have units."""
    ratios = scan.suffix in METHODS and METHODS[scan.suffix].compares_signals
    return (ratios or scan.suffix in (*WEIGHTED, "RB1COR")) and scan.entities.get("part") != "phase"


def undo_display_scaling(scans: Sequence[Scan]) -> list[Scan]:
    return [
        replace(scan, rescale=rescale) if holds_signal(scan) and (rescale := philips_rescale(scan)) else scan
        for scan in scans
    ]


def join_parts(scans: Sequence[Scan], ledger: Ledger) -> list[Scan]:
    """Real and imaginary parts, in two files or one, supply the magnitude and phase that are not stored."""
    images: dict[tuple, list[Scan]] = {}
    for scan in scans:
        name = sorted((key, value) for key, value in scan.entities.items() if key != "part")
        images.setdefault((scan.suffix, *name), []).append(scan)
    joined = []
    for parts in images.values():
        with ledger.collecting():
            joined += _magnitude_and_phase(parts)
    return joined


def _magnitude_and_phase(scans: Sequence[Scan]) -> list[Scan]:
    stored = [s for s in scans if s.entities.get("part", "mag") in ("mag", "phase") and not _is_complex(s)]
    others = {scan.entities.get("part"): scan for scan in scans if scan not in stored}
    lacking = {"mag", "phase"} - {scan.entities.get("part", "mag") for scan in stored}
    source = next((scan for scan in others.values() if _is_complex(scan)), None)
    if source is None and lacking and {"real", "imag"} <= others.keys():
        require_one_grid([others["real"], others["imag"]], "Real and imaginary parts")
        source = replace(others["real"], imaginary=others["imag"])
    if source is not None:
        return stored + [replace(source, entities=source.entities | {"part": p}) for p in sorted(lacking)]
    if "mag" in lacking and others and scans[0].suffix in WEIGHTED:
        raise BadDataError(
            f"{scans[0].relative} has no magnitude image. Add it, or both its part-real and part-imag."
        )
    return list(scans)


def _is_complex(scan: Scan) -> bool:
    with suppress(HmriError):  # it is reported if the image is used
        return scan.header.is_complex
    return False
