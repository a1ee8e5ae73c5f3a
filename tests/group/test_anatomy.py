"""What the group level takes from the participants' anatomy."""

import json

import pandas as pd
import pytest

from bids_hmri.group.summaries.tables import find_outliers
from tests.harness import MNI


def state_weights(cohort, labels, weights):
    for label in labels:
        for image in cohort.output.glob(f"{label}/anat/*desc-smooth*.nii.gz"):
            image.with_suffix("").with_suffix(".json").write_text(json.dumps({"SmoothingWeights": weights}))


def test_a_mixture_of_tissue_weights_is_refused(cohort):
    people = cohort.table["participant_id"]
    state_weights(cohort, people[:3], "published")
    cohort.run()
    state_weights(cohort, people[:1], "pure")
    text = cohort.run("--formula", "age", code=65)
    assert "pure for sub-00; published for sub-01" in text
    assert "space.tissue_weights" in text
    assert "#mixed-tissue-weights" in text
    assert not list(cohort.output.glob("group/model-*"))
    cohort.run("--participant-label", *people[1:])
    state_weights(cohort, people, "pure")
    cohort.run()


def test_peaks_are_named_and_the_intracranial_volume_is_a_covariate(cohort):
    for n, path in enumerate(sorted(cohort.output.glob("sub-*/anat/*_metrics.json"))):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"IntracranialVolume": 1400 + n**2 % 90}))
    cohort.run("--formula", "age + intracranial_volume", "--contrast", "age")
    volumes = pd.Series([1400 + n**2 % 90 for n in range(40)])
    assert cohort.tsv("design.tsv")["intracranial_volume"].corr(volumes) == pytest.approx(1)
    clusters = cohort.tsv("clusters.tsv")
    assert clusters.columns[-3:].tolist() == ["p_across_tissues", "p_across_maps", "region"]
    assert clusters["region"][0] in ("Right thalamus", "Right caudate", "Right accumbens", "Right pallidum")
    assert clusters["region"][0] in (cohort.output / "group.html").read_text()


def test_a_space_whose_template_is_gone_has_no_names(cohort):
    for path in cohort.output.glob(f"sub-*/anat/*{MNI}*"):
        path.rename(path.with_name(path.name.replace(MNI, "study")))
    assert "have no names" in cohort.run("--formula", "age")
    assert cohort.tsv("clusters.tsv")["region"].isna().all()


def test_only_a_large_load_of_lesions_stands_out():
    loads = [0, 0, 0, 0.01, 0, 0.9, 20]
    assert find_outliers([{"lesion_volume": ml} for ml in loads]) == [[]] * 6 + [["lesion_volume"]]
