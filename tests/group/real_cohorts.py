"""Real regional values, and simulated cohorts that are less uniform than their formula, as files."""

import json

import numpy as np
import pandas as pd

from tests.cohorts import AFFINE, write_member
from tests.small_studies import SHAPE, Kind, draw_study


def write_tables(output, prefix, maps, names, atlas="real", **metrics):
    """A scan that has only a regional table, with (regions,) values for each of the `maps`."""
    folder = output.joinpath(*(part for part in prefix.split("_") if part.startswith(("sub", "ses"))), "anat")
    folder.mkdir(parents=True, exist_ok=True)
    lines = [["index", "name", *(f"{suffix}_mean" for suffix in maps)]]
    lines += [[n, *row] for n, row in enumerate(zip(names, *maps.values(), strict=True), 1)]
    text = "".join("\t".join(map(str, line)) + "\n" for line in lines)
    (folder / f"{prefix}_seg-{atlas}_regions.tsv").write_text(text)
    (folder / f"{prefix}_desc-qc_metrics.json").write_text(json.dumps(metrics))


def write_people(root, labels, **columns):
    (root / "bids").mkdir(parents=True, exist_ok=True)
    table = pd.DataFrame({"participant_id": labels} | columns)
    table.to_csv(root / "bids/participants.tsv", sep="\t", index=False)


def read_nspn(data):
    """The people's table, and a (people, regions) table of each map."""
    names = ("participants", "MTsat", "thickness")
    people, *maps = (pd.read_csv(data / f"cohort-nspn/{name}.tsv", sep="\t", index_col=0) for name in names)
    return people, dict(zip(names[1:], maps, strict=True))


def write_nspn(root, people, maps):
    """Each of the `people` has their site as the scanner's name."""
    for label, site in people["site"].items():
        own = {suffix: table.loc[label].to_numpy() for suffix, table in maps.items()}
        write_tables(root / "out", label, own, maps["MTsat"].columns, Acquisition={"StationName": site})
    write_people(root, people.index, **{name: people[name].to_numpy() for name in people})


def write_rescans(root, data):
    """Returns the long table of the six people's three scans."""
    table = pd.read_csv(data / "rescans/mean_b1.csv")
    table["Parameter"] = table["Parameter"].map(
        {"MT": "MTsat", "PD": "PDmap", "R1": "R1map", "R2*": "R2starmap"}
    )
    for (person, visit), rows in table.groupby(["Subject", "Repetition"]):
        maps = {row[2]: row[3:] for row in rows.to_numpy()}
        write_tables(root / "out", f"{person.lower()}_ses-{visit}", maps, table.columns[3:])
    write_people(root, table["Subject"].str.lower().unique())
    return table


def write_study(root, study, acquisitions=None, volumes=None, **columns):
    """A drawn study as R1 in GM. Each person may have sidecar fields, and a modulated GM map with its ICV."""
    labels = [f"sub-{n:02}" for n in range(len(study.values))]
    for n, label in enumerate(labels):
        grey, size = volumes[n] if volumes else (np.full(study.values.shape[1:], 0.8), None)
        metrics = {"Acquisition": acquisitions[n] if acquisitions else {}, "IntracranialVolume": size}
        images = {"desc-smoothGM_R1map": 1 + 0.02 * study.values[n]}
        write_member(root / "out", label, images, {"GM": grey}, AFFINE, study.indices[n, :2], **metrics)
    write_people(root, labels, **columns)


def write_groups(root, kind, people, rng, shape=SHAPE, motion_bias=0.0):
    study = draw_study(kind, people, rng, shape)
    study.values += motion_bias * study.indices[:, :2].mean(1)[:, None, None, None]
    write_study(root, study, group=np.where(study.regressor, "patient", "control"))


def write_two_pulses(root, rng, shape=SHAPE, slope=0.0):
    """Eight of 40 people, mostly older ones, had another MT pulse, which raises their values by 3 SD.

    In the first four slices, values rise with age by `slope` SD a year.
    """
    study = draw_study(Kind("age"), 40, rng, shape)
    age = study.regressor.round(1)
    other = np.argsort(np.argsort(-age + rng.normal(0, 10, 40))) < 8
    study.values += 3 * other[:, None, None, None]
    study.values[..., :4] += slope * (age - 50)[:, None, None, None]
    write_study(root, study, [{"MTOffsetFrequency": 1200 if own else 2000} for own in other], age=age)


def write_larger_heads(root, rng, shape=SHAPE):
    """Men's heads are a tenth larger, and so is their tissue."""
    study = draw_study(Kind("half"), 30, rng, shape)
    sizes = 1400 * (1 + 0.1 * study.regressor) * rng.normal(1, 0.07, 30)
    volumes = [(size / 2500 * (1 + 0.05 * own), size) for size, own in zip(sizes, study.values, strict=True)]
    write_study(root, study, volumes=volumes, sex=np.where(study.regressor, "M", "F"))
