"""Validity, power and cost of the group statistics: python -m benchmarks.group [SECTION ...]"""

import shutil
import time

import numpy as np
from nilearn.mass_univariate import permuted_ols
from scipy import stats

from benchmarks.measure import APP, measure
from benchmarks.runner import main
from bids_hmri.core.parallel import in_parallel, thread_count
from bids_hmri.derivatives.templates import default_template
from bids_hmri.numerics.stats.analysis import NoiseOptions, diagnose, fit_noise
from bids_hmri.numerics.stats.designs.design import Design, Hypothesis
from bids_hmri.numerics.stats.inference import ContrastTest
from bids_hmri.numerics.stats.schemes import choose_scheme
from bids_hmri.numerics.stats.weighting import Weighting
from tests.cohorts import InMemory, motion_and_variance, smooth_noise, write_member
from tests.small_studies import corrected_maps

SHAPE = (14, 14, 10)
BOX = (slice(4, 10), slice(4, 10), slice(2, 8))


def design_for(covariate):
    return Design(
        np.column_stack([np.ones(len(covariate)), covariate]),
        ["1", "x"],
        [Hypothesis("x", np.array([[0.0, 1.0]]), "t")],
    )


def draw(people, rng, shape=SHAPE, local=False):
    """Values, motion indices and local variances. With `local`, a fifth of the people have an artefact."""
    indices, variances = motion_and_variance(people, rng)
    extra = np.full((people, *shape), 0.2, np.float32)
    for person in rng.choice(people, people // 5 * local, replace=False):
        corner = rng.integers(-3, np.array(shape) - 6)
        extra[(person, *(slice(max(c, 0), c + 10) for c in corner))] += 20
    values = smooth_noise(people, shape, rng) * np.sqrt(variances[:, None, None, None] + extra)
    # Standard errors are estimates, and only proportional to the smoothed maps' variance.
    return values, indices, 10 * extra * np.exp(0.2 * smooth_noise(people, shape, rng))


def resampled(cohort, design, weighting, shape, permutations, seed=0):
    (hypothesis,) = design.hypotheses
    scheme = choose_scheme(design, hypothesis, permutations)
    test = ContrastTest.prepare(cohort, design, hypothesis, scheme, weighting)
    return corrected_maps(test.resample(np.ones(shape, bool), 0.001, seed))


def analyse(values, indices, local, covariate, method, permutations, seed=0):
    cohort = InMemory(values.reshape(len(values), -1), local.reshape(len(values), -1))
    design = design_for(covariate)
    weighting = fit_noise(cohort, design, indices, NoiseOptions(method)).weighting
    return resampled(cohort, design, weighting, values.shape[1:], permutations, seed)


def heteroscedasticity(_):
    """1,432 people, 27,000 voxels: global R² and ARCH fraction"""
    rng = np.random.default_rng(0)
    values, indices, _ = draw(1432, rng, (30, 30, 30))
    cohort, design = InMemory(values.reshape(1432, -1)), design_for(rng.uniform(20, 80, 1432))
    before, order = diagnose(cohort, design, indices, Weighting(np.ones(1432)), 40)
    after, _ = diagnose(
        cohort, design, indices, fit_noise(cohort, design, indices, NoiseOptions()).weighting, 40, order
    )
    for name, result in (("unweighted", before), ("weighted", after)):
        print(f"{name}: R² {result.summary['GlobalR2']:.3f}, ARCH {result.summary['ARCHFraction']:.4f}")


def false_positives(_):
    """family-wise error at 0.05 over 1,000 null runs of 199 permutations, percent"""
    for method in ("quiqi", "voxelwise"):
        for name, people in (("shuffled age", 123), ("10 against 119", 129)):

            def run(seed, method=method, people=people):
                rng = np.random.default_rng([seed, people])
                covariate = rng.uniform(20, 80, people) if people == 123 else 1.0 * (np.arange(people) < 10)
                maps = analyse(*draw(people, rng, local=method == "voxelwise"), covariate, method, 199, seed)
                return [
                    np.nanmax(maps[kind]) >= -np.log10(0.05) - 1e-9 for kind in ("logpFWE", "logpClusterFWE")
                ]

            voxel, cluster = 100 * np.mean(in_parallel(run, range(1000)), axis=0)
            print(f"{method}, {name}: voxel {voxel:.1f}, cluster {cluster:.1f}")


def power(_):
    """123 people, 100 runs: share of the affected voxels found at voxel FWE 0.05, percent"""
    for local in (False, True):

        def run(seed, local=local):
            rng = np.random.default_rng(seed)
            (values, indices, errors), age = draw(123, rng, local=local), rng.standard_normal(123)
            values[(slice(None), *BOX)] += 0.55 * age[:, None, None, None]
            best = stats.rankdata(indices.mean(1)) <= 0.7 * 123
            cases = {
                "none": ("none", ...),
                "worst 30% excluded": ("none", best),
                "quiqi": ("quiqi", ...),
                "voxelwise": ("voxelwise", ...),
            }
            return {
                name: np.mean(
                    analyse(values[kept], indices[kept], errors[kept], age[kept], method, 199)[
                        "logpFWE"
                    ].reshape(SHAPE)[BOX]
                    > 1.3
                )
                for name, (method, kept) in cases.items()
            }

        runs = in_parallel(run, range(100))
        print(
            f"local artefacts {local}:",
            ", ".join(f"{name} {100 * np.mean([r[name] for r in runs]):.0f}" for name in runs[0]),
        )


def permutation_speed(_):
    """123 people, 64,000 voxels, 3 columns, 2,000 permutations; ours also finds clusters"""
    rng = np.random.default_rng(0)
    values, covariates = smooth_noise(123, (40, 40, 40), rng).reshape(123, -1), rng.standard_normal((123, 2))
    design = Design(
        np.column_stack([np.ones(123), covariates]), "abc", [Hypothesis("b", np.array([[0.0, 1, 0]]), "t")]
    )
    arguments = (InMemory(values), design, Weighting(np.ones(123)), (40, 40, 40))
    resampled(*arguments, 10)  # loads the compiled kernels
    start = time.perf_counter()
    ours = resampled(*arguments, 2000)
    middle = time.perf_counter()
    theirs = permuted_ols(
        covariates[:, :1],
        values,
        covariates[:, 1:],
        n_perm=2000,
        random_state=0,
        n_jobs=thread_count(),
        output_type="dict",
    )
    end = time.perf_counter()
    gap = np.abs(10 ** -ours["logpFWE"] - 10 ** -theirs["logp_max_t"][0]).max()
    print(
        f"ours {middle - start:.1f} s, nilearn {end - middle:.1f} s: {(end - middle) / (middle - start):.1f} "
        f"times as fast; p-values differ by at most {gap:.3f}"
    )


def write_whole_brains(source, output, people, rng, spacing=2.0):
    """An R1 map of smooth noise for each person. All share the files of their tissues."""
    tissues, (indices, variances) = (
        default_template().on(default_template().grid(spacing)),
        motion_and_variance(people, rng),
    )
    source.mkdir()
    (source / "participants.tsv").write_text(
        "participant_id\tage\tsex\n"
        + "".join(f"sub-{n}\t{rng.integers(20, 80)}\t{'FM'[n % 2]}\n" for n in range(people))
    )
    shares = dict(zip(("GM", "WM"), tissues.data, strict=False))
    for n in range(people):
        image = 1 + 0.02 * np.sqrt(variances[n]) * smooth_noise(1, tissues.grid.shape, rng)[0]
        images = {
            f"desc-smooth{t}_R1map": np.where(share > 0.05, image, np.nan) for t, share in shares.items()
        }
        write_member(output, f"sub-{n}", images, {} if n else shares, tissues.affine, indices[n])
        for path in (output / "sub-0/anat").glob("*probseg*") if n else ():
            (output / f"sub-{n}/anat" / path.name.replace("sub-0", f"sub-{n}")).hardlink_to(path)


def _costs(scratch, sizes, **options):
    rng = np.random.default_rng(0)
    for people in sizes:
        source, output = scratch / f"bids{people}", scratch / f"out{people}"
        write_whole_brains(source, output, people, rng, **options)
        wall, cpu, peak = measure(
            *APP, source, output, "group", "--formula", "age", "--permutations", "1000", "--mem-gb", "4", "-q"
        )
        print(
            f"{people} people: {wall:.0f} s, {cpu:.0f} CPU s, {peak:.2f} GB; page "
            f"{(output / 'group.html').stat().st_size / 1e6:.1f} MB"
        )
        shutil.rmtree(output)


def scale(scratch):
    """the whole command at 2 mm with --mem-gb 4: one map, GM and WM, 1,000 permutations"""
    _costs(scratch, (143, 1432))


def biobank(scratch):
    """the same at 4 mm, for 1,400 and 14,000 people"""
    _costs(scratch, (1400, 14_000), spacing=4.0)


if __name__ == "__main__":
    main(heteroscedasticity, false_positives, power, permutation_speed, scale, biobank)
