"""The maps that are made on request: python -m benchmarks.further_maps [SECTION ...]"""

import shutil

import numpy as np
import pandas as pd

from benchmarks.measure import APP, command, measure, with_anatomy
from benchmarks.runner import main, public_data
from bids_hmri.core.arrays import Grid, Volume, rigid
from bids_hmri.simulation.scanner import HERTZ_PER_PPM_AND_TESLA, dipole_field, grid_around, shimmed
from bids_hmri.simulation.session import FIELD_OF_VIEW
from tests.further_maps import synthetic_scores, transmit_trends
from tests.harness import Results, lifelike_head, simulate, truth_of
from tests.main_field import (
    NUCLEI,
    FineObject,
    dephasing_scores,
    outside_phantom,
    phantom_slope,
    susceptibility_scores,
)

BIPOLAR = {"phase": True, "dipole_field": True, "odd_even": (1, 25), "motion": (3, 4), "receive": "head"}
CHIMAP = ("--susceptibility", "--output-spaces", "none")


def words(scores):
    return ", ".join(f"{name} {np.round(np.array(value, float), 2)}" for name, value in scores.items())


def head_of(number, spacing):
    return lifelike_head(public_data() if number else None, number, spacing)


def susceptibility(scratch):
    """lifelike heads with bipolar echoes and motion: contrasts to WM over the true ones, r and coverage"""
    for number, size, snr in ((0, 1.5, 40), (1, 1.5, 40), (2, 1.5, 40), (3, 1.5, 15), (4, 1.0, 40)):
        source = scratch / f"head-{number}"
        simulate(source, head_of(number, size), voxel_size=size, snr=snr, **BIPOLAR)
        results = with_anatomy(source, *CHIMAP)
        scores = susceptibility_scores(results, truth_of(source))
        print(f"head {number}, {size} mm, SNR {snr}:", words(scores), results.warnings or "")
        if number in (0, 1):
            for path in source.glob("sub-01/*/*"):
                if "acq-PDw_echo" not in path.name:
                    path.unlink()
                else:
                    path.rename(
                        path.with_name(
                            path.name.replace("_acq-PDw", "")
                            .replace("_flip-1_mt-off", "")
                            .replace("MPM", "MEGRE")
                        )
                    )
            results = command(source, "alone", "--susceptibility")
            print(
                "  its PDw as MEGRE alone:",
                words(susceptibility_scores(results, truth_of(source))),
                results.warnings or "",
            )


def tilted(scratch):
    """the same head at 1.5 mm in a slab tilted by 20 degrees: change of the regional table, percent"""
    head, values = head_of(1, 1.5), []
    grid = grid_around(head.centre + np.array([0, 2, -8]), FIELD_OF_VIEW, 1.5)
    for name, axis in (("straight", (0, 0, 0)), ("pitch", (1, 0, 0)), ("roll", (0, 1, 0))):
        slab = Grid(grid.shape, rigid([0, 0, 0], np.radians(20) * np.array(axis), head.centre) @ grid.affine)
        results = with_anatomy(simulate(scratch / name, head, slab, voxel_size=1.5, **BIPOLAR), *CHIMAP)
        table = pd.read_csv(results.path("seg-structures_regions.tsv"), sep="\t")
        values.append(
            np.array([table["Chimap_mean"][table["name"].str.lower().str.contains(n)].mean() for n in NUCLEI])
        )
        print(
            name,
            values[-1].round(4),
            "ppm; change",
            (100 * (values[-1] / values[0] - 1)).round(1),
            words(susceptibility_scores(results, truth_of(scratch / name))),
        )


def outside(scratch):
    """qsm-forward's cylinders, with the main field along them, oblique, and across: slope and r"""
    for degrees, tesla in ((0, 7), (30, 7), (90, 3)):
        direction = np.array([0, np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])
        truth = outside_phantom(source := scratch / f"at-{degrees}", B0_dir=direction, B0=tesla)
        print(
            f"{degrees} degrees, {tesla} T:",
            np.round(phantom_slope(command(source, "chi", "--susceptibility"), truth), 3),
        )


def dephasing(scratch):
    """the simulator's box-shaped voxels at 1.5 mm: R2* without and with the correction, 1/s"""
    for number in (0, 1):
        head, scan = head_of(number, 1.5), BIPOLAR | {"voxel_size": 1.5, "transmit": "TB1EPI"}
        source = simulate(scratch / f"head-{number}", head, **scan)
        even = command(
            simulate(
                scratch / f"even-{number}",
                head,
                **scan | {"dipole_field": False, "phase": False, "snr": np.inf},
            ),
            "plain",
        )
        truth, plain = truth_of(source), command(source, "plain")
        chi = Volume(truth["Chimap"], truth.image("Chimap").affine)
        hertz = (
            3 * HERTZ_PER_PPM_AND_TESLA * shimmed(dipole_field(chi), chi.grid, truth["desc-brain_mask"] > 0)
        )
        where = (
            np.linalg.norm(np.gradient(hertz), axis=0),
            truth["label-GM_probseg"] + truth["label-WM_probseg"] > 0.5,
        )
        for origin in ("phase", "b0-map"):
            corrected = command(
                source, origin, "--dephasing-correction", "--set", f"dephasing.source={origin}"
            )
            print(f"head {number}, from {origin}:", words(dephasing_scores(plain, corrected, even, *where)))


def k_space(scratch):
    """heads on a grid of 1 mm, cut off in k-space to 2 mm, as MEGRE: R2* without and with the correction"""
    for number in (0, 1, 2):
        head = FineObject.of_head(head_of(number, 1.0), 2.0)
        for name, options in (("plain", {}), ("filtered", {"boxes": True}), ("partial", {"partial": True})):
            source = head.scan(scratch / f"{name}-{number}", **options)
            even = command(
                head.scan(scratch / f"{name}-{number}-even", field=0, snr=np.inf, **options), "plain"
            )
            plain, corrected = (
                command(source, "plain"),
                command(source, "corrected", "--dephasing-correction"),
            )
            print(
                f"head {number}, {name}:",
                words(dephasing_scores(plain, corrected, even, head.gradient, head.tissue)),
            )
            if name == "plain":
                box = command(source, "box", "--dephasing-correction", "--set", "dephasing.response=box")
                print(
                    "  with the box:", words(dephasing_scores(plain, box, even, head.gradient, head.tissue))
                )


def synthetic(scratch):
    """a fourfold receive field at 1.5 mm: variation in WM (percent), and GM/WM over the signal equation's"""
    for name, head in (("plain head", None), ("lifelike head", head_of(1, 1.5))):
        source = simulate(scratch / name.split()[0], head, voxel_size=1.5, receive_contrast=4.0)
        for how, options in (
            ("tissue maps", ()),
            ("--denoise", ("--denoise",)),
            ("--no-anatomy", ("--no-anatomy",)),
        ):
            results = with_anatomy(source, "--synthetic-t1w", "--output-spaces", "none", *options)
            print(f"{name}, {how}:", words(synthetic_scores(results, truth_of(source))))


def mt_pulse(scratch):
    """7 T: percent by which MTsat's error in WM changes over each field's range (5th to 95th percentile)"""
    source = simulate(scratch / "bids", tesla=7.0, mt_field=True, transmit="TB1AFI")
    options = ("--set", "maps.mtsat_constant=0.4")
    print("with its own map:", words(transmit_trends(command(source, "own", *options), truth_of(source))))
    for path in source.glob("sub-01/fmap/*MTpulse*"):
        path.unlink()
    print("without:", words(transmit_trends(command(source, "without", *options), truth_of(source))))


def cost(scratch):
    """the template's lifelike head at 1 mm: seconds and gigabytes of a whole run"""
    source = simulate(scratch / "bids", head_of(0, 1.0), voxel_size=1.0, **BIPOLAR)
    shutil.copytree(
        source, scratch / "magnitudes", ignore=shutil.ignore_patterns("*part-phase*", "derivatives")
    )
    runs = {
        "without phase images": (scratch / "magnitudes",),
        "plain": (source,),
        "--dephasing-correction": (source, "--dephasing-correction"),
        "--susceptibility": (source, "--susceptibility"),
    }
    for name, (root, *options) in runs.items():
        wall, _, peak = measure(
            *APP,
            root,
            scratch / "out",
            "participant",
            "-q",
            "--skip-bids-validation",
            "--overwrite",
            *options,
        )
        print(f"{name}: {wall:.0f} s, {peak:.2f} GB")
    print(words(susceptibility_scores(Results(scratch / "out"), truth_of(source))))


if __name__ == "__main__":
    main(susceptibility, tilted, outside, dephasing, k_space, synthetic, mt_pulse, cost)
