"""Joining the series that one measurement yields: its parts, and each of its reconstructions."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from bids_hmri.core.arrays import Grid
from bids_hmri.dataset.scans import GRID_TOLERANCE
from bids_hmri.importer.series import COMPLEX_PARTS, Picture, Reconstruction, Series, in_order

_BODY_COILS = {"bc", "body", "q-body", "q_body", "qbody", "body coil", "body_coil", "bodycoil"}
_DERIVED = {"DERIVED", "MEAN", "RMS", "SWI", "MIP", "MNIP"}  # Siemens calls some of these ORIGINAL
_NEIGHBOURS = 3  # a measurement's series are numbered within this distance of one another
_MT_ON, _NOT_MT = r"mtw|mt.?on(?![a-z])", r"(?<![a-z])(pd|t1)|no.?mt|mt.?off"
_NAMES = {  # for ties alone
    "localiser": r"locali[sz]|scout|survey",
    "contrast": r"pdw|t1w|mtw|mpm|flash|gre.?(mt|t1)|vfa",
    "mt on": _MT_ON,
    "mt": rf"{_MT_ON}|^(?!.*({_NOT_MT})).*(mt1|(?<![a-z])mt(sat)?(?![a-z\d]))",
    "receive": r"smap|sens(?!e)|rb1",
    "body": r"qbc|body|(?<![a-z])bc(?![a-z])",
    "TB1EPI": r"se_?ste|(?=.*epi).*(?<![a-z])b1(?!\d)",
    "TB1AFI": r"(?<![a-z])afi|afib1",
    "TB1TFL": r"tfl.*b1|b1.*tfl",
    "TB1RFM": r"rf_?map",
    "TB1DAM": r"(?<![a-z])dam(?![a-z])|double.?angle",
    "B0": r"field.?map|b0.?map|fm[23]d|b0rf",
}


@dataclass(eq=False)
class Measurement:
    series: list[Series]
    position: int  # in the session
    kind: str = ""
    mt: bool = False
    selected: list[Picture] = field(default_factory=list)  # if it is only some of its series' pictures

    def __str__(self) -> str:
        return f"series {' and '.join(str(one.number) for one in self.series)}"

    @property
    def pictures(self) -> list[Picture]:
        return self.selected or [picture for series in self.series for picture in series.pictures]

    @property
    def lead(self) -> Picture:
        return next((picture for picture in self.pictures if picture.part == "mag"), self.pictures[0])

    @property
    def grid(self) -> Grid:
        return self.lead.header.grid

    @property
    def given_kind(self) -> str:
        return next((series.given_kind for series in self.series if series.given_kind), "")

    @property
    def has_given_mt(self) -> bool:
        return any("MTState" in series.corrections for series in self.series)

    @property
    def states_mt(self) -> bool:
        """A correction of one series holds for the others."""
        corrected = [series for series in self.series if "MTState" in series.corrections]
        given = [picture for series in corrected for picture in series.pictures if picture in self.pictures]
        return bool((given[0] if given else self.lead).mt_state)

    @property
    def is_derived(self) -> bool:
        return bool(self.lead.words("ImageType", "ImageTypeText") & _DERIVED)

    @property
    def echo_times(self) -> list[float]:
        return sorted({picture.echo_time for picture in self.pictures if picture.part in COMPLEX_PARTS})

    @property
    def has_body_coil(self) -> bool:
        """Siemens' `Body_18` is an array, so only whole names count."""
        keys = ("CoilString", "ReceiveCoilName", "ReceiveCoilActiveElements")
        return any(self.lead.text(key) in _BODY_COILS for key in keys)

    @property
    def scanner(self) -> tuple[str, str]:
        model = re.sub(r"[\W_]", "", self.lead.text("ManufacturersModelName"))
        return self.lead.text("Manufacturer")[:2], model

    def sequence_is(self, what: str) -> bool:
        """Tell whether the name of the sequence's program, which no operator types, suggests `what`."""
        return bool(re.search(_NAMES[what], self.lead.text("PulseSequenceDetails", "SequenceName")))

    def is_named(self, what: str) -> bool:
        """Tell whether the name of one of its series suggests `what`, which is a key of `_NAMES`."""
        return any(re.search(_NAMES[what], series.name.lower()) for series in self.series)

    def of(self, part: str) -> list[Picture]:
        """Return the pictures of one part, in the plainest reconstruction."""
        return [picture for picture in self.version(self.reconstructions[0]) if picture.part == part]

    @property
    def reconstructions(self) -> list[Reconstruction]:
        """Those in which its main part is complete. Phase, for one, often comes only once."""
        parts = {picture.part for picture in self.pictures}
        main = next(part for part in ("famp", "mag", "real", *sorted(parts)) if part in parts)
        counts = Counter(picture.reconstruction for picture in self.pictures if picture.part == main)
        return sorted(key for key, count in counts.items() if count == max(counts.values()))

    def closest(self, wanted: Reconstruction) -> Reconstruction:
        """Return the one of its reconstructions that is nearest to the `wanted` one."""
        return min(self.reconstructions, key=lambda key: key.distance(wanted))

    def version(self, wanted: Reconstruction) -> list[Picture]:
        """Return each picture once, in the reconstruction nearest to the `wanted` one."""
        pictures, nearest = [(p, _slot(p), p.reconstruction.distance(wanted)) for p in self.pictures], {}
        for _, slot, distance in sorted(pictures, key=lambda entry: entry[2], reverse=True):
            nearest[slot] = distance
        return [picture for picture, slot, distance in pictures if distance == nearest[slot]]

    def settle(self, kind: str, evidence: str) -> None:
        """Give it and its series a `kind`, with the `evidence` as their first remark."""
        self.kind = kind
        for series in self.series:
            series.kind = kind
            series.remarks.insert(0, evidence)

    def remark(self, text: str) -> None:
        """Add a remark to its first series."""
        self.series[0].remark(text)

    def leave_out(self, reason: str, broken: bool = False) -> None:
        """Ignore it and all its series, as `Series.leave_out` does."""
        self.kind = "ignore"
        for series in self.series:
            series.leave_out(reason, broken)


def _slot(picture: Picture) -> tuple:
    return picture.part, picture.echo_time, picture.angle, picture.tr


def _slots(pictures: Sequence[Picture]) -> set[tuple]:
    return {(*_slot(picture), picture.reconstruction) for picture in pictures}


def join_series(series: Sequence[Series]) -> list[Measurement]:
    """Join the series into measurements, in the order of their acquisition."""
    measurements: list[Measurement] = []
    for position, one in enumerate(in_order(series)):
        if one.kind == "ignore":
            continue
        new = Measurement([one], position)
        alike = [old for old in measurements if _share_protocol(old, new)]
        is_timed = one.seconds is not None
        simultaneous = [old for old in alike if is_timed and old.series[0].seconds == one.seconds]
        open_ones = [old for old in alike if not _slots(old.pictures) & _slots(one.pictures)]
        owner = _owner(new, open_ones, simultaneous)
        twin = next((old for old in simultaneous if _is_copy(new, old)), None)
        if owner:
            owner.series.append(one)
        elif twin:
            one.leave_out(f"it has the acquisition time of {twin}, so it is the same measurement again.")
        else:
            measurements.append(new)
    return [part for measurement in measurements for part in _split_contrasts(measurement)]


def _share_protocol(old: Measurement, new: Measurement) -> bool:
    def traits(m: Measurement) -> tuple:
        """What may differ only between parts."""
        return m.is_named("body"), m.is_named("mt"), m.is_derived

    first, second = old.lead, new.lead
    both_signal = {first.part, second.part} <= set(COMPLEX_PARTS)
    same_mt = old.states_mt == new.states_mt or old.has_given_mt != new.has_given_mt
    return (
        "map" not in (first.part, second.part)
        and old.grid.matches(new.grid, GRID_TOLERANCE)
        and (old.scanner, old.has_body_coil) == (new.scanner, new.has_body_coil)
        and len({old.given_kind, new.given_kind} - {""}) <= 1
        and math.isclose(first.tr, second.tr, rel_tol=1e-3)
        and (not both_signal or (first.angle == second.angle and same_mt))
        and (first.part != second.part or traits(old) == traits(new))
    )


def _owner(
    new: Measurement, open_ones: list[Measurement], simultaneous: list[Measurement]
) -> Measurement | None:
    """The measurement that a series completes. Only a neighbour of the same name can lack further echoes."""
    one = new.series[0]
    twins = [old for old in open_ones if _adds_no_echo(old, new)]
    near = [
        old
        for old in open_ones
        if min(abs(series.scan_number - one.scan_number) for series in old.series) <= _NEIGHBOURS
        and (old in twins or old.series[0].name == one.name)
    ]
    untimed = [old for old in twins if old.series[0].seconds is None]
    named = [old for old in untimed if one.name.startswith(old.series[0].name)]
    is_split = one.scan_number != one.number
    own = [old for old in open_ones if is_split and one.scan_number in (s.scan_number for s in old.series)]
    return next(iter(own or [old for old in twins if old in simultaneous] or near[::-1] or named), None)


def _adds_no_echo(old: Measurement, new: Measurement) -> bool:
    own, known = set(new.echo_times), set(old.echo_times)
    is_other_part = old.lead.part != new.lead.part
    return own <= known or (is_other_part and (known <= own or len(known) == len(own) == 1))


def _is_copy(new: Measurement, old: Measurement) -> bool:
    """AFI's two images can be two series with the same headers."""
    is_afi = new.given_kind == "TB1AFI" or new.sequence_is("TB1AFI") or new.is_named("TB1AFI")
    is_meant = new.given_kind or (is_afi and len(old.pictures) < 2)
    return not is_meant and _slots(new.pictures) <= _slots(old.pictures)


def _split_contrasts(measurement: Measurement) -> list[Measurement]:
    """Philips keeps the images with and without the MT pulse in one series."""
    series, pictures = measurement.series, measurement.pictures
    states = list(dict.fromkeys(bool(picture.mt_state) for picture in series[0].pictures))
    if len(states) == 1:
        return [measurement]
    groups = [[picture for picture in pictures if bool(picture.mt_state) == state] for state in states]
    return [Measurement(series, measurement.position, selected=group) for group in groups]
