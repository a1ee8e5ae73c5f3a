"""Phase, dephasing and susceptibility"""

from collections.abc import Iterator, Sequence

from bids_hmri.core.text import parse_number
from bids_hmri.dataset.scans import Scan
from bids_hmri.quality.check import STOPS, Checklist, Message, check
from bids_hmri.results.b0 import Dephasing, PhaseFaults, PhaseField, Susceptibility
from bids_hmri.results.plan import OffResonanceScan, RunPlan

LEAST_TREND = 2.0
MOST_MISFIT = 0.35  # radians
MOST_ROUGHNESS = 4.0  # of the field around a singular line, over that elsewhere
LONGEST_LINE, LONGEST_LINE_IN_STEPS = 35.0, 70.0  # mm
LEAST_CORRELATION, LEAST_SHARE_OF_BEST = 0.5, 0.9
LEAST_COVERAGE, MOST_CUT, LARGEST_BRAIN = 0.8, 0.2, 2300.0  # shares, and ml
INFLATED, MOST_INFLATED = 2.0, 0.15  # 1/s, and the share of the brain
LEAST_KNOWN, LEAST_USABLE = 0.95, 0.25  # shares of the brain with a field
SAME_SHIM = 0.02  # of the largest current
ROUGH_MASK = "the magnitude image"
_LEFT_OUT = "That contrast's phase is not used, unless `susceptibility.trust_phase` is set."
_REMEDY = (
    "Export unfiltered phase, with a coil combination that is meant for it (such as ASPIRE, adaptive "
    "combination with a prescan, SENSE or ASSET). If you are sure of this phase, use --set "
    "susceptibility.trust_phase=true."
)

review_phase = Checklist[[PhaseField]]()
review_dephasing = Checklist[[Dephasing]]()
review_susceptibility = Checklist[[Susceptibility]]()


def is_usable(field: PhaseField, trusted: bool) -> bool:
    doubtful = filtered_phase(field) or singular_phase(field) or inconsistent_phase(field)
    return not empty_phase(field) and (trusted or not doubtful)


def _lines_stay(faults: PhaseFaults) -> bool:
    return faults.singular_steps <= LONGEST_LINE and faults.roughness_at_line <= MOST_ROUGHNESS


@check(
    "empty-phase",
    limit=f"In over {1 - LEAST_USABLE:.0%} of the brain, the phase is the same in all echoes, or is noise.",
    reason="Such phase says nothing about the main field. Images of zeros, or copies of one echo, would be "
    "mistaken for a perfectly even field.",
    remedy="Convert the phase images again, and check that each echo has its own.",
    effect="That contrast's phase is not used.",
    on=review_phase,
)
def empty_phase(field: PhaseField) -> Iterator[Message]:
    if field.faults.coverage < LEAST_USABLE:
        yield (
            f"The phase of {field.scan.relative} and its later echoes gives a field in only "
            f"{field.faults.coverage:.0%} of the brain."
        )


@check(
    "filtered-phase",
    limit="Over the brain, the smooth part of the B0 field that the phase shows varies less than "
    f"{LEAST_TREND:g} times as much as its fine detail.",
    reason="In unfiltered phase, the smooth part varies 3 to 5 times as much. The high-pass filter of "
    "susceptibility-weighted imaging removes that part, and with it most of the susceptibility differences "
    "of the deep nuclei.",
    remedy=_REMEDY,
    effect=_LEFT_OUT,
    on=review_phase,
)
def filtered_phase(field: PhaseField) -> Iterator[Message]:
    if field.faults.trend < LEAST_TREND:
        yield (
            f"The phase of {field.scan.relative} and its later echoes seems high-pass filtered: it lacks "
            "the smooth field that every head has."
        )


@check(
    "singular-phase",
    limit="The phase has a singularity: a line in the brain around which it makes a whole turn. The line "
    f"is over {LONGEST_LINE:g} mm long in the first echo and changes in the later ones, or it is over "
    f"{LONGEST_LINE_IN_STEPS:g} mm long in the differences between echoes.",
    reason="No real field has singularities, so the field cannot be computed correctly around them. They "
    "arise when the scanner combines the coil's channels in a way that is not meant for phase.",
    remedy=_REMEDY,
    effect=_LEFT_OUT,
    on=review_phase,
)
def singular_phase(field: PhaseField) -> Iterator[Message]:
    faults = field.faults
    if (
        faults.singular > LONGEST_LINE and not _lines_stay(faults)
    ) or faults.singular_steps > LONGEST_LINE_IN_STEPS:
        yield (
            f"The phase of {field.scan.relative} and its later echoes has singularities (open-ended "
            "fringes) that change from echo to echo, most likely from the coil combination."
        )


@check(
    "singular-phase",
    limit="The first echo has such a singularity, and the later echoes have it in the same place.",
    reason="The singularity cancels in the differences between echoes, so the phase is used. But the "
    "signal is often weak around it.",
    remedy="Look for streaks or a hole in the maps around it.",
    on=review_phase,
)
def fixed_singularity(field: PhaseField) -> Iterator[Message]:
    if field.faults.singular > LONGEST_LINE and _lines_stay(field.faults):
        yield (
            f"The phase of {field.scan.relative} has a singularity (an open-ended fringe) from the coil "
            "combination. It cancels between the echoes, so the phase is used."
        )


@check(
    "inconsistent-phase",
    limit="In a typical voxel of the brain, the phase does not grow evenly with the echo time: it misses a "
    f"straight line by over {MOST_MISFIT} radians.",
    reason="The B0 field is computed from the slope of that line, so it would be unreliable. Noise alone "
    "causes such a misfit only below a signal-to-noise ratio of 3.",
    remedy=f"Check each phase image's EchoTime and unit. {_REMEDY}",
    effect=_LEFT_OUT,
    on=review_phase,
)
def inconsistent_phase(field: PhaseField) -> Iterator[Message]:
    if field.faults.misfit > MOST_MISFIT:
        yield (
            f"The phase of {field.scan.relative} and its later echoes does not grow evenly with the echo "
            f"time: it misses a line by {field.faults.misfit:.1f} radians. Each echo may have its own coil "
            "combination, filter or singularities."
        )


@check(
    "no-field-for-dephasing",
    limit="`--dephasing-correction` is to take the B0 field from the echoes' phase, and no contrast's "
    "phase can be used.",
    reason="This participant's R2* would stay uncorrected, and could not be compared with the corrected "
    "maps of others.",
    remedy="Use a B0 map with --set dephasing.source=b0-map, or drop --dephasing-correction.",
    effect=STOPS,
)
def no_field_for_dephasing(fields: Sequence[PhaseField]) -> Iterator[Message]:
    yield f"Dephasing cannot be corrected. {review_phase(fields[0])[0].message}"


@check(
    "dephasing-coverage",
    limit=f"The B0 field for the dephasing correction is known in under {LEAST_USABLE:.0%} of the brain.",
    reason="Dephasing, the loss of signal where that field changes steeply, would stay uncorrected in most "
    "of the brain.",
    remedy="Check where it lies. The B0 map or phase images must cover the same part of the head as the "
    "contrasts.",
    effect=STOPS,
)
def field_elsewhere(source: str, coverage: float) -> Iterator[Message]:
    if coverage < LEAST_USABLE:
        yield f"The field from {source} covers {coverage:.0%} of the brain."


@check(
    "dephasing-coverage",
    limit=f"The B0 field for the dephasing correction is known in under {LEAST_KNOWN:.0%} of the brain.",
    reason="Where the field is unknown, nothing is corrected, so R2* may stay too high there.",
    remedy="See in the report where R2* was corrected, and do not trust it beside air elsewhere.",
    on=review_dephasing,
)
def dephasing_coverage(dephasing: Dephasing) -> Iterator[Message]:
    if dephasing.corrected and dephasing.coverage < LEAST_KNOWN:
        yield (
            f"The field from {dephasing.source} covers only {dephasing.coverage:.0%} of the brain. The rest "
            "keeps its dephasing."
        )


@check(
    "other-shim",
    limit="The `ShimSetting` of the B0 map for dephasing differs from a contrast's by over "
    f"{SAME_SHIM:.0%}. The shim is the scanner's adjustment that evens out the main field.",
    reason="The B0 map then shows another field than the one in which the echoes were measured, so the "
    "correction of R2* is wrong.",
    remedy="Prefer the echoes' own phase, or a B0 map with their shim.",
)
def other_shim(b0_map: OffResonanceScan, run: RunPlan) -> Iterator[Message]:
    def currents(scan: Scan) -> list[float]:
        listed = scan.metadata.get("ShimSetting")
        return [parse_number(value) or 0 for value in listed] if isinstance(listed, list) else []

    own = currents(b0_map.phases[0])
    for contrast in run.contrasts:
        pairs = list(zip(own, currents(contrast.echoes[0]), strict=False))
        if any(abs(one - other) > SAME_SHIM * max(map(abs, own)) for one, other in pairs):
            yield f"{b0_map.phases[0].relative} was measured with another shim than the {contrast.name}."


@check(
    "widespread-dephasing",
    limit=f"`--dephasing-correction` is off, and dephasing adds over {INFLATED:g} /s to R2* in over "
    f"{MOST_INFLATED:.0%} of the brain. Dephasing is the loss of signal where the main field changes "
    "steeply.",
    reason="R2* there reflects the uneven field as well as the tissue. It is normal for a few percent of "
    "the brain to be affected, above the sinuses and the ears, and that gives only a note and a picture.",
    remedy="Use --dephasing-correction. Check the shim.",
    on=review_dephasing,
)
def widespread_dephasing(dephasing: Dephasing) -> Iterator[Message]:
    if not dephasing.corrected and dephasing.inflated_share > MOST_INFLATED:
        yield _inflated(dephasing)


def _inflated(dephasing: Dephasing) -> str:
    return (
        f"By {dephasing.source}, dephasing in gradients of the main field inflates R2* by over {INFLATED:g} "
        f"/s in {dephasing.inflated_share:.1%} of the brain."
    ) + f" The field is unknown in {1 - dephasing.coverage:.0%}." * (dephasing.coverage < LEAST_KNOWN)


def note_dephasing(dephasing: Dephasing) -> list[str]:
    if dephasing.corrected:
        return [f"{_inflated(dephasing)} That is corrected."]
    shown = 0.0005 <= dephasing.inflated_share <= MOST_INFLATED
    return [f"{_inflated(dephasing)} The report shows where, and --dephasing-correction removes it."] * shown


def not_shown(reason: str) -> str:
    return f"The report cannot show where dephasing inflates R2*. The maps are not affected. {reason}".strip()


@check(
    "unknown-field-direction",
    limit="Susceptibility is mapped, and the header has no orientation or only that of a template.",
    reason="The susceptibility map depends on the direction of the main field, which is read from the "
    "header. A wrong direction gives wrong values.",
    remedy="Convert the scans again, and do not register or reorient them.",
    effect="The header's third axis is taken as that direction.",
)
def unknown_direction(scan: Scan) -> Iterator[Message]:
    if not {int(scan.header.nifti[f"{form}form_code"]) for form in "qs"} & {1, 2}:
        yield f"{scan.relative} does not tell how it lay in the scanner, so its susceptibility may be wrong."


@check(
    "no-susceptibility",
    limit="No contrast's phase can be used in enough of the brain.",
    reason="Susceptibility is computed from the B0 field around each voxel, which must be known in all "
    "three dimensions.",
    remedy="See the other warnings. A slab needs at least three slices.",
    effect="No Chimap is made.",
    on=review_susceptibility,
)
def no_susceptibility(found: Susceptibility) -> Iterator[Message]:
    if not found.inversion:
        yield "No susceptibility map is made, because there is too little usable phase."


@check(
    "phase-left-out",
    limit="A contrast's local field (the part of B0 that the brain itself causes) correlates with the "
    f"other contrasts' by under {LEAST_CORRELATION}. Or it covers under {LEAST_SHARE_OF_BEST:.0%} as much "
    "of the brain as the contrast that covers most.",
    reason="All contrasts should show the same field, so one that disagrees is probably faulty. One that "
    "covers less would shrink the susceptibility map (Chimap), which has values only where all its "
    "contrasts do.",
    remedy="Check that its phase belongs to it, and was exported like the others'.",
    effect="That contrast is left out of the Chimap.",
    on=review_susceptibility,
)
def phase_left_out(found: Susceptibility) -> Iterator[Message]:
    for name, r in found.disagreeing.items():
        yield f"The phase of {name} disagrees with the other contrasts' (r = {r:.2f}), and is left out."
    for name, share in found.partial.items():
        yield f"The phase of {name} is usable in only {share:.0%} of the brain, and is left out."


@check(
    "phase-sign",
    limit="It is unknown whether the stored phase rises or falls with the field. `--phase-sign` is not "
    "given, and neither the data nor the scanner's make settles it.",
    reason="The wrong sign would invert the susceptibility map, so that iron would look like calcium.",
    remedy="Give --phase-sign positive or negative, and check that veins come out bright.",
    effect="No Chimap is made.",
    on=review_susceptibility,
)
def unknown_sign(found: Susceptibility) -> Iterator[Message]:
    if found.inversion and not found.inversion.polarity.decision[0]:
        yield "No susceptibility map is made, because nothing tells the sign of phase."


@check(
    "phase-sign",
    limit="The sign of phase (whether it rises or falls with the field) is in doubt. Either the data "
    "contradict your `--phase-sign`, or the sign is taken from the scanner's make alone, or the map's most "
    "extreme values contradict the sign that is usual for that make.",
    reason="The wrong sign inverts the susceptibility map. Sequences and converters can reverse the usual "
    "sign, and in a phantom the most extreme values may truly be negative.",
    remedy="Check that veins and the pallidum are bright in the Chimap, and give --phase-sign.",
    on=review_susceptibility,
)
def doubtful_sign(found: Susceptibility) -> Iterator[Message]:
    if not found.inversion:
        return
    p = found.inversion.polarity
    if p.setting * (p.nuclei or p.sources) < 0:
        yield "With your sign of phase, the strongest sources or the pallidum come out diamagnetic."
    elif not (p.setting or p.nuclei) and p.vendor and p.sources != p.vendor:
        yield f"The sign of phase is taken from {p.decision[1]}, and nothing confirms it."


@check(
    "susceptibility-coverage",
    limit=f"The susceptibility map (Chimap) has values in under {LEAST_COVERAGE:.0%} of the brain mask. Or "
    f"the image cuts off the brain, so that over {MOST_CUT:.0%} of the mask's surface lies on the image's "
    "border.",
    reason="Each structure changes the B0 field far around itself. If a part of that field is not "
    "measured, the structure's susceptibility comes out too weak.",
    remedy="Expect contrasts that are too low, and values relative to the mean of this part alone. Compare "
    "only maps of the same coverage.",
    on=review_susceptibility,
)
def susceptibility_coverage(found: Susceptibility) -> Iterator[Message]:
    if found.inversion and found.cut_share > MOST_CUT:
        yield "The image holds only a slab or a part of the brain, which biases its susceptibility."
    elif found.inversion and found.coverage < LEAST_COVERAGE:
        yield f"Susceptibility could be mapped in only {found.coverage:.0%} of the brain mask."


@check(
    "susceptibility-mask",
    limit="There is no segmentation, and the brain mask that is estimated from the magnitude image holds "
    f"over {LARGEST_BRAIN:g} ml.",
    reason="A mask of that size includes scalp or neck, whose fat and air cause streaks in the "
    "susceptibility map.",
    remedy="Look at the Chimap. Supply a brain mask with --derivatives.",
    on=review_susceptibility,
)
def susceptibility_mask(found: Susceptibility) -> Iterator[Message]:
    if found.mask == ROUGH_MASK and found.brain_volume > LARGEST_BRAIN:
        yield "The mask of the susceptibility map is larger than any brain."


def note_susceptibility(found: Susceptibility) -> list[str]:
    sign, witness = found.inversion.polarity.decision if found.inversion else (0, "")
    return [
        f"The sign of phase is {'positive' if sign > 0 else 'negative'}, according to {witness}. "
        f"Susceptibility is relative to its mean in the mask from {found.mask}."
    ] * abs(sign)
