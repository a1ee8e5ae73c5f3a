"""Runs the tutorial as it is written, and renews the manual's pictures: python -m benchmarks.pictures"""

import shutil

import matplotlib.pyplot as plt
import numpy as np
from playwright.sync_api import expect, sync_playwright

from benchmarks.measure import with_anatomy
from benchmarks.runner import main
from tests.harness import lifelike_head, simulate
from tests.manual import DOCS, examples, run_example

PICTURES, WIDTH = DOCS / "pictures", 1100
# Each shows a page from the top of one element to the bottom of another.
SHOTS = {
    "participant": ("sub-01.html", "header", ".head-viewer .legend"),
    "warnings": ("sub-12.html", "header", "#verdict"),
    "group": ("group.html", "#contrast-ageSex-age", ".plots"),
}
MAPS = {
    "R1map": ("R1 (1/s)", "magma", 0.2, 1.3, 0.1),
    "R2starmap": ("R2* (1/s)", "inferno", 0, 45, 5),
    "PDmap": ("PD (%)", "gray", 55, 105, 5),
    "MTsat": ("MTsat (%)", "viridis", 0, 2.1, 0.2),
}


def tutorial(scratch):
    """every command of the tutorial, and its four pictures"""
    for language, code in examples(DOCS / "tutorial.md"):
        run_example(language, code, scratch)
    shutil.copyfile(scratch / "figure.png", PICTURES / "figure.png")
    photograph(scratch / "maps")


def photograph(output):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": WIDTH, "height": 900})
        for name, (path, *selectors) in SHOTS.items():
            page.goto((output / path).as_uri())
            expect(page.locator("output").first).not_to_be_empty()  # the viewer has drawn
            first, last = (page.locator(selector).first.bounding_box() for selector in selectors)
            clip = {
                "x": 0,
                "y": first["y"],
                "width": WIDTH,
                "height": last["y"] + last["height"] + 8 - first["y"],
            }
            page.screenshot(path=PICTURES / f"{name}.png", full_page=True, clip=clip)


def maps(scratch):
    """the README's picture: the template's head at 1 mm, with the errors of its maps"""
    source = simulate(
        scratch / "bids",
        lifelike_head(lesions=0),
        voxel_size=1,
        transmit="TB1EPI",
        receive="body",
        motion=(2, 2),
    )
    results = with_anatomy(source, "--output-spaces", "none")
    brain = results["desc-brain_mask"] > 0
    level = round(np.argwhere(results["label-GM_probseg"] > 0.5)[:, 2].mean()) - 2
    rows, columns = (np.flatnonzero(brain[..., level].any(axis)) for axis in (1, 0))
    box = slice(rows[0] - 3, rows[-1] + 4), slice(columns[0] - 3, columns[-1] + 4), level
    with plt.style.context("dark_background"):
        figure, axes = plt.subplots(2, 4, figsize=(11, 6), layout="constrained")
        for (top, bottom), (name, (title, colours, low, high, error)) in zip(
            axes.T, MAPS.items(), strict=True
        ):
            for panel, image, text, style in (
                (top, name, title, {"cmap": colours, "vmin": low, "vmax": high}),
                (
                    bottom,
                    f"desc-stderr_{name}",
                    "its standard error",
                    {"cmap": "cividis", "vmin": 0, "vmax": error},
                ),
            ):
                values = np.where(brain[box], results[image][box], np.nan)
                figure.colorbar(panel.imshow(values.T, origin="lower", **style), shrink=0.7)
                panel.set_title(text)
                panel.set_axis_off()
        figure.savefig(PICTURES / "maps.jpg", dpi=120, pil_kwargs={"quality": 88})


if __name__ == "__main__":
    main(tutorial, maps)
