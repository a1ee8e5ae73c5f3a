"""The pages, in a real browser."""

import json
import re
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

from bids_hmri.cli.app import main
from bids_hmri.derivatives.members import metrics_files, read_member
from bids_hmri.report.slices import Scale
from bids_hmri.report.viewer import viewer_data
from bids_hmri.simulation.head import individual
from tests.cohorts import AFFINE, write_cohort, write_member
from tests.harness import Results, phantom, process, quick_warps, simulate
from tests.visits import draw_visits

MARKUP = "<img src=x onerror=alert(1)>$"
LONG_REGION = "Right cerebral white matter near the supramarginal gyrus, posterior division"


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    quiet = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--no-first-run",
    ]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=quiet)


@pytest.fixture
def visit(browser):
    """Opens a page; at the end, no page may have logged an error or asked for anything."""
    trouble, page = [], browser.new_page()
    page.on("console", lambda message: trouble.append(message.text) if message.type == "error" else None)
    page.on("pageerror", trouble.append)
    page.on("dialog", trouble.append)
    page.on(
        "request",
        lambda request: (
            None
            if request.url.startswith("data:") or request.is_navigation_request()
            else trouble.append(request.url)
        ),
    )

    def open_page(path):
        page.goto(path.as_uri())
        assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
        return page

    yield open_page
    page.close()
    assert trouble == []


@pytest.fixture(scope="module")
@quick_warps()
def mixed(tmp_path_factory):
    """A clean person, a wrong B1 scale, heavy motion, a brain that no warp fits, and an unreadable file."""
    root, rng = tmp_path_factory.mktemp("mixed"), np.random.default_rng(0)
    cases = {
        "clean1": {},
        "scale": {},
        "moved": {"scan_motion": (2, 2, 2)},
        "twisted": {},
        "broken": {},
    }
    for seed, (label, options) in enumerate(cases.items()):
        simulate(
            root / "bids",
            individual(phantom(), rng, 1.0),
            label=label,
            voxel_size=5 if label == "broken" else 3,
            seed=seed,
            **options,
        )
    path = root / "bids/sub-scale/fmap/sub-scale_TB1map.nii.gz"
    nib.Nifti1Image(1.3 * nib.load(path).get_fdata(), nib.load(path).affine).to_filename(path)
    (root / "bids/sub-broken/fmap/sub-broken_TB1map.nii.gz").write_bytes(b"")
    for tissue, other in (("GM", "WM"), ("WM", "GM")):
        target = root / f"own/sub-twisted/anat/sub-twisted_label-{tissue}_probseg.nii.gz"
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(
            root / f"bids/derivatives/truth/sub-twisted/anat/sub-twisted_label-{other}_probseg.nii.gz", target
        )
    (root / "bids/dataset_description.json").write_text(json.dumps({"Name": MARKUP, "BIDSVersion": "1.10.0"}))
    words = [
        str(root / "bids"),
        str(root / "out"),
        "participant",
        "--output-spaces",
        "res-3",
        "--nprocs",
        "1",
    ]
    words += ["--skip-bids-validation", "--participant-label"]
    assert main([*words, *(label for label in cases if label != "twisted")]) == 65
    assert main([*words, "twisted", "--derivatives", f"own={root / 'own'}"]) == 0
    process(root / "bids", root / "out", level="group")
    return root / "out"


@pytest.mark.parametrize(
    ("label", "words"),
    [
        ("clean1", "No problem found"),
        ("scale", "transmit field's median is 1"),
        ("moved", "motion during the scan"),
        ("twisted", "Normalisation to"),
        ("broken", "is empty"),
    ],
)
def test_the_verdict_stands_on_top_of_both_pages(mixed, visit, label, words):
    page = visit(mixed / f"sub-{label}.html")
    expect(page.locator("main > :first-child")).to_contain_text(words)
    expect(page.locator("header")).to_contain_text(MARKUP)
    assert (f"sub-{label}" in visit(mixed / "group.html").locator("#verdict").inner_text()) == (
        label != "clean1"
    )


def test_each_fault_has_its_warning(mixed):
    found = {label: Results(mixed, label).warnings for label in ("clean1", "scale", "moved", "twisted")}
    assert not found["clean1"]
    assert found["scale"] == {"transmit-scale", "implausible-values"}
    assert "motion" in found["moved"]
    assert "normalisation-failed" in found["twisted"]


def test_the_motion_index_rises_with_motion(mixed):
    still, moved = (Results(mixed, label).metrics["MotionDegradationIndex"] for label in ("clean1", "moved"))
    assert all(moved[name] > 1.3 * still[name] for name in still)


def test_the_table_sorts_and_links(mixed, visit):
    page = visit(mixed / "group.html")
    for expected in ("last", "first"):
        page.get_by_role("button", name="Median transmit field").click()
        expect(getattr(page.locator(".sortable tbody a"), expected)).to_have_text("sub-scale")
    page.locator(".sortable tbody a").first.click()
    expect(page.locator("h1")).to_have_text("sub-scale")


def test_the_group_page_names_its_measures_in_words(mixed, visit):
    page = visit(mixed / "group.html")
    text = page.inner_text("#verdict") + page.inner_text("#quality")
    assert "mSNR of R1 in WM" in text
    raw = pd.read_csv(mixed / "group/desc-qc_metrics.tsv", sep="\t").columns
    assert [name for name in raw if "_" in name and name in text] == []


@pytest.mark.parametrize("name", ["sub-scale.html", "group.html"])
def test_a_warning_leads_to_its_entry(mixed, visit, name):
    page = visit(mixed / name)
    page.locator("#verdict a", has_text="transmit-scale").click()
    expect(page.locator(":target")).to_have_text("transmit-scale")
    expect(page.locator(":target + p + ul")).to_contain_text("What to do")
    assert (
        "Help: logs/troubleshooting.html#transmit-scale"
        in (mixed / "sub-scale/log/sub-scale_run.log").read_text()
    )


def assert_readout_is_true(page, results, tissues=True):
    place, _, rest = page.locator(".head-viewer output").inner_text().partition(" mm: ")
    inverse = np.linalg.inv(results.image("R1map").affine)
    voxel = tuple(nib.affines.apply_affine(inverse, np.array(place.split(","), float)).round().astype(int))
    shown = dict(re.findall(r"(\S+) (-?[\d.]+) [%/]", rest))
    for title, name, tolerance in (
        ("R1", "R1map", 0.005),
        ("R2*", "R2starmap", 0.18),
        ("MTsat", "MTsat", 0.012),
    ):
        assert float(shown[title]) == pytest.approx(results[name][voxel], abs=tolerance), title
    if tissues:
        assert ("", "grey matter", "white matter", "CSF")[results["dseg"][voxel]] in rest
    return nib.affines.apply_affine(results.image("R1map").affine, voxel)


def test_the_participants_viewer_shows_the_values_under_the_pointer(session, visit):
    _, results = session
    page = visit(results.root / "sub-01.html")
    expect(page.locator(".head-viewer output")).to_contain_text("MTsat")
    axial = page.locator(".head-viewer canvas").nth(2)
    box, places = axial.bounding_box(), []
    for x, y in ((0.35, 0.3), (0.65, 0.7)):
        axial.hover(position={"x": x * box["width"], "y": y * box["height"]})
        places.append(assert_readout_is_true(page, results))
    assert (np.sign(places[0] - places[1]) == [-1, 1, 0]).all(), "the top left is left and anterior"
    axial.click()
    before = assert_readout_is_true(page, results)
    axial.press("PageUp")
    assert assert_readout_is_true(page, results)[2] > before[2]

    pictures = set()
    for choice, values in (
        (".overlay", ["none", "tissues", "structures", "borders"]),
        (".map", ["R1", "PD"]),
    ):
        for value in values:
            page.locator(f".head-viewer {choice}").select_option(value)
            pictures.add(axial.evaluate("(canvas) => canvas.toDataURL()"))
    assert len(pictures) == 6
    page.locator(".head-viewer .view").select_option("axial, large")
    assert axial.bounding_box()["width"] > 1.2 * box["width"]


def test_the_viewer_needs_no_anatomy_and_follows_any_axis_order(tiny, visit):
    turned = [[2, -1], [0, 1], [1, -1]]
    results = tiny.standard().rewrite("*", lambda image: image.as_reoriented(turned)).run()
    page = visit(tiny.output / "sub-01.html")
    expect(page.locator(".head-viewer output")).to_contain_text("MTsat")
    page.locator(".head-viewer canvas").first.click(position={"x": 9, "y": 9})
    assert assert_readout_is_true(page, results, tissues=False)[1:].tolist() == [-7, 6]


def test_a_report_is_made_without_its_viewer_if_a_map_is_not_fetched(tiny):
    tiny.standard().run().path("R1map.nii.gz").write_text("/annex/objects/MD5E-s1--0.nii.gz")
    tiny.run("--reports-only")
    assert "There is no slice viewer" in (tiny.output / "sub-01.html").read_text()


@pytest.mark.parametrize("budget", [1e6, 1e5, 1e2, -1])
def test_the_viewer_thins_its_slices_to_fit(session, budget):
    root = session[1].root
    data = viewer_data(read_member(root, metrics_files(root)[0]), {"R1map": Scale(0, 1.6)}, budget)
    size = data and sum(len(layer["bytes"]) for layer in (*data["maps"], data["tissues"], data["structures"]))
    assert data is None if budget < 1e3 else 0.4 * budget < size <= budget


def test_a_full_page_fits_a_phone_and_is_small(session, visit):
    _, results = session
    page = visit(results.root / "sub-01.html")
    page.set_viewport_size({"width": 380, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380
    assert (results.root / "sub-01.html").stat().st_size < 8e6
    text = page.inner_text("main")
    assert all(
        words in text
        for words in (
            "T1w after alignment",
            "Receive field: MTw",
            "R1: mSNR",
            "spin and stimulated echoes",
            "Lutti A",
        )
    )
    assert "UNICORT" not in text
    assert "Lutti2010" in (results.root / "logs/CITATION.bib").read_text()


def test_reports_are_made_again_from_the_derivatives_alone(mixed, afresh, tmp_path):
    for level, name in (("participant", "sub-clean1.html"), ("group", "group.html")):
        before = (mixed / name).read_text()
        (mixed / name).unlink()
        assert main([str(tmp_path / "gone"), str(mixed), level, "--reports-only"]) == 0
        assert (mixed / name).read_text() == before


def test_markup_in_a_file_name_stays_text(tiny, visit):
    tiny.standard().add(f"sub-01_acq-{MARKUP}_TB1AFI", np.ones((2, 2, 2)))
    assert tiny.call("--set", "transmit.source=TB1AFI") == 65
    expect(visit(tiny.output / "sub-01.html").locator("#verdict")).to_contain_text(MARKUP)


def test_a_regional_finding_is_plotted_and_fits_a_phone(tmp_path, visit):
    study = draw_visits(20, np.random.default_rng(0), (3, 2, 2), most=1)
    study.table["group"] = study.table["group"].replace("patient", MARKUP)
    study.noise[0, :, 0, 0, 1] += 0.3 * study.table["age"] * (study.table["group"] == MARKUP)
    study.write(tmp_path)
    for path in tmp_path.glob("out/**/*regions.tsv"):
        path.write_text(path.read_text().replace("area 1\t", f"{MARKUP}\t"))
    settings = {"group.formula": "age * group", "group.contrasts": "age:group", "group.regions": "mine"}
    process(tmp_path / "bids", tmp_path / "out", settings | {"group.permutations": 200}, "group")
    page = visit(tmp_path / "out/group.html")
    page.set_viewport_size({"width": 380, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380
    expect(page.locator(".plots figcaption")).to_contain_text(MARKUP)
    dots = page.eval_on_selector_all(
        ".plots circle", "dots => dots.map(d => [d.textContent, d.cx.baseVal.value, d.cy.baseVal.value])"
    )
    x, y = np.array([dot[1:] for dot in sorted(dots)]).T
    values = pd.read_csv(next(tmp_path.glob("out/group/*/*values.tsv")), sep="\t").query("index == 11")
    for drawn, column in ((x, "regressor"), (-y, "adjusted")):
        assert np.corrcoef(drawn, values[column])[0, 1] > 0.999


def test_each_region_has_its_bland_altman_plot(tmp_path, visit, rng):
    draw_visits(8, rng, (4, 4, 4)).write(tmp_path, regions=3)
    process(tmp_path / "bids", tmp_path / "out", level="group")
    page = visit(tmp_path / "out/group.html")
    page.locator("#reliability summary").click()
    page.locator(".agreement tbody tr").nth(2).click()
    expect(page.locator(".agreement figcaption")).to_have_text("R1 in area 2")
    dots = pd.read_csv(tmp_path / "out/group/seg-mine_differences.tsv", sep="\t").query("index == 12")
    heights = [-float(dot.get_attribute("cy")) for dot in page.locator(".agreement circle").all()]
    assert np.corrcoef(heights, dots["difference"])[0, 1] == pytest.approx(1)


def test_the_viewer_shows_the_maps_values(tmp_path, visit):
    table = pd.DataFrame(
        {
            "participant_id": [f"sub-{n}" for n in range(30)],
            "age": np.arange(20, 80, 2),
            "=site": [MARKUP, "=1+1"] * 15,
        }
    )
    write_cohort(tmp_path, table)
    process(
        tmp_path / "bids",
        tmp_path / "out",
        {"group.formula": "age + `=site`", "group.permutations": 200},
        "group",
    )
    page, folder = visit(tmp_path / "out/group.html"), tmp_path / "out/group/model-ageSite"
    expect(page.locator("#methods")).to_contain_text("=site[T.=1+1]")
    assert "\t=" not in (folder / "model-ageSite_design.tsv").read_text()
    z, t = (
        sum(nib.load(path).get_fdata() for path in folder.glob(f"*contrast-age_stat-{name}_*.nii.gz"))
        for name in ("z", "tPooled")
    )

    def readout():
        place, value = page.locator(".viewer output").inner_text().split(" mm: z = ")
        return tuple(
            nib.affines.apply_affine(np.linalg.inv(AFFINE), np.array(place.split(","), float))
            .round()
            .astype(int)
        ), float(value)

    expect(page.locator(".viewer output")).to_contain_text("z =")
    assert readout()[1] == pytest.approx(z.max(), abs=0.06)
    canvas = page.locator("canvas").nth(2)
    canvas.click(position={"x": 8, "y": 8})
    voxel, value = readout()
    assert voxel[:2] == (15, 11), "the top left of an axial slice is left and anterior"
    assert value == pytest.approx(z[voxel], abs=0.06)
    before = canvas.screenshot()
    page.locator(".threshold").select_option("0")
    assert canvas.screenshot() != before
    page.locator("tr[data-place]").first.click()
    peak = np.unravel_index(t.argmax(), t.shape)
    expect(page.locator(".viewer output")).to_contain_text(f"z = {z[peak]:.1f}")
    assert readout()[0] == peak

    page.locator(".clusters td.text").first.evaluate("(cell, name) => cell.textContent = name", LONG_REGION)
    for width in (380, 800, 1100, 1280):
        page.set_viewport_size({"width": width, "height": 800})
        table = page.locator(".clusters").first
        assert table.evaluate("(table) => table.scrollWidth <= table.parentNode.clientWidth"), width


def test_the_page_of_1500_people_sorts(tmp_path, visit):
    (tmp_path / "bids").mkdir()
    for n, indices in enumerate(np.random.default_rng(0).lognormal(1, 0.3, (1500, 2))):
        (tmp_path / f"out/sub-{n}/anat").mkdir(parents=True)
        write_member(tmp_path / "out", f"sub-{n}", {}, {}, AFFINE, indices, BrainVolume=1000 + n / 10)
    process(tmp_path / "bids", tmp_path / "out", level="group")
    assert (tmp_path / "out/group.html").stat().st_size < 3e6
    page = visit(tmp_path / "out/group.html")
    page.get_by_role("button", name="Motion index of PDw").click()
    column = [float(text) for text in page.locator(".sortable tbody td:nth-child(3)").all_inner_texts()]
    assert len(column) == 1500
    assert column == sorted(column)
