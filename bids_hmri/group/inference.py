"""Testing a contrast in one map and tissue, and judging it across all of them."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from bids_hmri.core.arrays import Array
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.names import model_path
from bids_hmri.core.tables import Records, format_table
from bids_hmri.derivatives.models import ContrastRecord, ModelRecord, WayRecord
from bids_hmri.group.criteria import CRITERIA, criteria_of
from bids_hmri.group.design.questions import TAILS
from bids_hmri.group.design.sample import Question
from bids_hmri.group.estimates import units_of
from bids_hmri.group.findings import CLUSTER_COLUMNS, PeakNamer, clusters_of, means_in_clusters, write_values
from bids_hmri.group.sources import People, Target, regional_units
from bids_hmri.group.workspace import ModelWorkspace
from bids_hmri.numerics.stats.inference import ContrastTest, Evidence, Resampled, corrected_across, share_name
from bids_hmri.numerics.stats.schemes import Flips
from bids_hmri.numerics.stats.weighting import Weighting

_POOLED = "which resampling turns into family-wise p-values. It has no known distribution of its own"
_MEANINGS = {
    "effect": "Estimate of the contrast",
    "variance": "Variance of that estimate: the square of its standard error",
    "t": "The estimate over its standard error",
    "F": "F, which allows for unequal variances",
    "tPooled": f"Weighted least-squares t, {_POOLED}",
    "FPooled": f"Weighted least-squares F, {_POOLED}",
    "z": "The normal deviate of the uncorrected p",
    "p": "Uncorrected p that allows for unequal variances, for t in the tails that are tested; 1 outside "
    "the mask",
    "stderr": "Standard error of the estimate, which allows for unequal variances",
    "dof": "Degrees of freedom of t, or of F's denominator",
    "logpAcrossTissues": "-log10 p by the model's criterion, corrected across this map's tissues",
    "logpAcrossMaps": "-log10 p by the model's criterion, corrected across all maps and tissues",
    "share": "This map's share in the joint statistic. The shares of all maps add up to 1",
    "logpFDR": "-log10 of the Benjamini-Hochberg adjusted p",
    **{criterion.statistic: criterion.meaning for criterion in CRITERIA.values()},
    **{criterion.score: criterion.score_meaning for criterion in CRITERIA.values()},
}
_IN_BLOCKS = {
    "variance": "Sandwich variance of the estimate over the blocks, with the small-sample correction CR2",
    "varianceCR0": "Sandwich variance of the estimate over the blocks, without a small-sample correction",
    "F": "F from the sandwich variance over the blocks",
}
_VARIANCES = {
    "sandwich": "came from a sandwich variance (HC2) with approximate degrees of freedom",
    "sandwich over blocks": "came from a sandwich variance over the blocks (CR2) with approximate degrees of "
    "freedom",
    "own noise": "took each participant's variance from the noise of their own map",
}


@dataclass(frozen=True)
class ContrastResult:
    """What the verdict needs of one contrast in one map and tissue."""

    target: Target
    question: Question
    evidence: Evidence
    tested: Array  # the (voxels,) that have statistics
    clusters: dict[int, dict[str, Any]]  # by the voxel of their peak; the largest first
    regional: Mapping[str, Array]  # by statistic, of the regions


def infer(
    people: People, weighting: Weighting, question: Question, namer: PeakNamer | None, work: ModelWorkspace
) -> ContrastResult:
    """Test one contrast in one target, and write its statistics and the people's values."""
    target = people.target
    criterion = work.settings.criterion
    weights = 1 / weighting.variances
    with work.journal.stage(f"{target}: contrast {question.hypothesis.name}"):
        maps, resampled = _statistics(people, weighting, question, work)
        evidence = Evidence.of(resampled, maps["p"], criterion)
        named = {}
        regional = {}
        if namer is None:
            numbers = np.array(list(target.names))
            measured = np.concatenate(list(people.tested.map(lambda chunk: chunk.maps)), axis=-1)
            evidence = replace(evidence, least_p=np.nan_to_num(maps["p"], nan=1))
            regional = maps | {"measured": measured[0]}
        else:
            labels, peaks, clusters = clusters_of(resampled, maps, target, CRITERIA[criterion])
            numbers, measured = means_in_clusters(people, len(weights), labels, evidence.strengths[peaks])
            named = dict(zip(peaks, namer.named(clusters, target.tissue), strict=True))
        _write_statistics(maps, target, question, work)
        write_values(numbers, measured, target, question, weights, work)
    return ContrastResult(target, question, evidence, np.isfinite(maps["p"]), named, regional)


def _statistics(
    people: People, weighting: Weighting, question: Question, work: ModelWorkspace
) -> tuple[dict[str, Array], Resampled]:
    """The maps by statistic, with NaN where nothing is tested."""
    target = people.target
    settings = work.settings
    criteria = criteria_of(work.settings)
    test = ContrastTest.prepare(
        people.whole, work.sample.design, question.hypothesis, question.scheme, weighting, len(target.maps)
    )
    test = replace(test, cohort=people.tested)
    maps = test.parametric(target.region is not None)
    shares = {share_name(n): f"share{suffix}" for n, suffix in enumerate(target.joined)}
    maps = {shares.get(name, name): values for name, values in maps.items()}
    if not np.isfinite(maps["p"]).any():
        raise BadDataError(
            f"No {'voxel' if target.region else 'region'} of {target} has enough varying data. Check "
            f"{'that no map repeats the others' if shares else 'the maps'}, or lower group.min_coverage."
        )
    scorers = {name: criterion.scorer for name, criterion in criteria.items() if criterion.scorer}
    mask = target.region.mask if target.region else None
    resampled = test.resample(mask, settings.cluster_p, settings.random_seed, scorers)
    if question.scheme.blocks is None:
        maps["tPooled" if "t" in maps else "FPooled"] = resampled.statistic
    maps |= {criteria[name].score: resampled.scores[name] for name in scorers}
    maps |= {criteria[name].statistic: -np.log10(resampled.family_wise(name)) for name in resampled.null}
    return maps, resampled


def judge(results: Sequence[Sequence[ContrastResult]], work: ModelWorkspace) -> None:
    """Give and write the verdicts. The `results` are by contrast, and then by map and tissue."""
    regional: Records = []
    for question, found in zip(work.sample.questions, results, strict=True):
        least = 1.0
        for result, across_tissues, across_maps in _verdicts(found):
            if result.target.region:
                _write_clusters(result, across_tissues, across_maps, work)
            else:
                regional += _regional_rows(result, across_tissues, across_maps)
            if not result.target.joined:
                least = min(least, across_maps.min())
        work.record = work.record.updated(contrasts=[*work.record.contrasts, _record_of(question, least)])
    if work.record.regions:
        work.staging.add(
            model_path(work.record.name, "regions.tsv", seg=work.record.regions), format_table(regional)
        )


def _verdicts(results: Sequence[ContrastResult]) -> Iterator[tuple[ContrastResult, Array, Array]]:
    """Each result with its (voxels,) p-values by the one criterion, across its tissues and across maps.

    A joint test is across all maps already, and is a question of its own.
    """

    def across(names: set[str]) -> dict[int, Array]:
        places = [n for n, result in enumerate(results) if result.target.suffix in names]
        return dict(zip(places, corrected_across([results[n].evidence for n in places]), strict=True))

    tissues: dict[int, Array] = {}
    for suffix in {result.target.suffix for result in results}:
        tissues |= across({suffix})
    maps = tissues | across({result.target.suffix for result in results if not result.target.joined})
    # A false discovery rate can fall in a larger family, but a second hurdle must not let more through.
    return ((result, tissues[n], np.maximum(maps[n], tissues[n])) for n, result in enumerate(results))


def _record_of(question: Question, least_p: float) -> ContrastRecord:
    hypothesis = question.hypothesis
    scheme = question.scheme
    regressor = question.display.regressor
    variance = "own noise" if scheme.rests_on_few else "sandwich"
    return ContrastRecord(
        name=hypothesis.name,
        test=hypothesis.test,
        weights=hypothesis.weights.tolist(),
        **_in_words(question),
        misleading=question.meaning.misleads,
        variance=variance if scheme.blocks is None else "sandwich over blocks",
        ways=[
            WayRecord(name=w.name, resamplings=w.count + w.exhaustive, exhaustive=w.exhaustive)
            for w in scheme.ways
        ],
        least_p_across_maps=least_p,
        regressor=regressor.name if regressor else None,
        of_levels=bool(regressor and regressor.values.dtype.kind != "f"),
    )


def _in_words(question: Question, joint: bool = False) -> dict[str, Any]:
    words = question.meaning.words
    if joint:
        return {"Tested": f"{words.tested}, in all maps together", "Sign": "A joint test has no direction."}
    tail = next(name for name, sign in TAILS.items() if sign == question.scheme.tail)
    return {"Tested": words.tested, "Sign": words.sign, "Tail": tail}


def _write_statistics(
    maps: Mapping[str, Array], target: Target, question: Question, work: ModelWorkspace
) -> None:
    effect = f"{units_of(target.suffix)} per unit of the contrast" + (
        f" ({question.per})" if question.per else ""
    )
    units = {"effect": effect, "stderr": effect, "variance": f"({effect})^2", "varianceCR0": f"({effect})^2"}
    meanings = _MEANINGS if work.sample.blocks is None else _MEANINGS | _IN_BLOCKS
    words = _in_words(question, bool(target.joined))
    contrast = question.hypothesis.name
    for name, values in maps.items():
        path = work.record.path(target.suffix, target.tissue, "statmap.nii.gz", stat=name, contrast=contrast)
        meaning = meanings["share" if name.startswith("share") else name]
        facts = {"Description": meaning, "Units": units.get(name, "arbitrary")} | words
        work.write_statistic(path, values, target.region, float(name == "p"), **facts)


def _write_clusters(result: ContrastResult, tissues: Array, maps: Array, work: ModelWorkspace) -> None:
    target = result.target
    question = result.question
    corrected = {"logpAcrossTissues": -np.log10(tissues), "logpAcrossMaps": -np.log10(maps)}
    _write_statistics(corrected, target, question, work)
    rows = [
        cluster | {"cluster": rank, "p_across_tissues": tissues[peak], "p_across_maps": maps[peak]}
        for rank, (peak, cluster) in enumerate(result.clusters.items(), 1)
    ]
    shares = [f"share_{suffix}" for suffix in target.joined]
    columns = ["cluster", *CLUSTER_COLUMNS, "p_across_tissues", "p_across_maps", "region", *shares]
    path = work.record.path(target.suffix, target.tissue, "clusters.tsv", contrast=question.hypothesis.name)
    work.staging.add(path, format_table(rows, columns))


def _regional_rows(result: ContrastResult, across_regions: Array, across_maps: Array) -> Iterator[dict]:
    target = result.target
    question = result.question
    found = result.regional
    gaps = 0 * found["p"]
    single = not target.joined
    in_blocks = question.scheme.blocks is not None
    effect = found.get("effect", gaps * np.nan)
    error = found.get("stderr", np.nan)
    nothing = gaps * np.nan
    reach = scipy.stats.t.isf(0.025, found["dof"]) * error
    with warnings.catch_warnings(action="ignore"):  # about regions without data
        means = np.nanmean(found["measured"], axis=0) if single else nothing
    columns = {
        "n": np.isfinite(found["measured"]).sum(0),
        "mean": means,
        "effect": effect,
        "stderr": error + gaps,
        **({"stderr_cr0": np.sqrt(found.get("varianceCR0", nothing))} if in_blocks else {}),
        "ci_low": effect - reach,
        "ci_high": effect + reach,
        **{name: found.get(name, nothing) for name in ("t", "F", "z", "dof", "p")},
        "q_fdr": 10 ** -found["logpFDR"],
        "p_fwe": across_regions + (nothing if result.evidence.null is None else gaps),
        "p_across_maps": across_maps + gaps,
        **{f"share_{suffix}": found[f"share{suffix}"] for suffix in target.joined},
    }
    units = regional_units(target.suffix)
    for n, (index, name) in enumerate(target.names.items()):
        yield {
            "contrast": question.hypothesis.name,
            "test": question.hypothesis.test if single else "F",
            "map": target.suffix,
            "units": units if single else None,
            "index": index,
            "name": name,
        } | {column: values[n].item() for column, values in columns.items()}


def describe(record: ModelRecord) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    settings = record.settings
    by_method: dict[str, list[str]] = {}
    for contrast in record.contrasts:
        yield f"The contrast {contrast.name} tested {contrast.tested}."
        method = f"uncorrected p-values {_VARIANCES[contrast.variance]}"
        if any(way.resamplings for way in contrast.ways):
            method += f", and family-wise p-values from {_resampling_in_words(contrast)}"
        by_method.setdefault(method, []).append(contrast.name)
    for method, names in by_method.items():
        yield f"For {', '.join(names)}, {method}."
    if record.criterion in ("voxel", "cluster") and not record.regions:
        yield f"Clusters were formed at a nominal p < {settings.cluster_p:g} and judged by their extent."
    yield from (criterion.sentence for criterion in criteria_of(settings).values() if criterion.sentence)
    if settings.joint_maps:
        statistic = (
            "a Wald test with the sandwich covariance" if record.blocks else "the Hotelling-Lawley trace"
        )
        yield (
            f"All maps were also tested jointly, by {statistic}, with the mean of their modelled variances. "
            "A map's share was its part of that statistic after symmetric decorrelation."
        )
    yield (
        f"A result counted as significant at a {record.criterion_words} < 0.05, corrected across the "
        f"{'regions' if record.regions else 'tissues'} of its map; it was also judged across all maps, "
        "but not across contrasts."
    )
    if record.regions:
        yield "Intervals are two-sided at 95%, and are not corrected for the number of regions."
    sides = "two-sided" if settings.tail == "two" else f"one-sided, for {settings.tail} effects"
    yield f"Tests of t were {sides}; false discovery rates follow Benjamini and Hochberg."


def _resampling_in_words(contrast: ContrastRecord) -> str:
    def of(way: WayRecord) -> str:
        count = f"all {way.resamplings}" if way.exhaustive else f"{way.resamplings} random"
        if contrast.variance == "sandwich over blocks":
            return f"{count} sign flips of each block's residuals under the reduced model (a wild bootstrap)"
        if way.name == Flips.name:
            return f"{count} sign flips of the reduced model's residuals"
        scaled = ", each scaled by the noise of their own map" if len(contrast.ways) == 1 else ""
        return f"{count} relabellings of the participants{scaled}"

    return " and ".join(map(of, contrast.ways)) + (
        ", whichever gave the larger p" if contrast.ways[1:] else ""
    )
