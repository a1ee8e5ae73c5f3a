"""A tiny dataset, written without the simulator, to bend into the forms that real ones take."""

import json
import re
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_hmri.cli.app import main
from tests.harness import Results

SHAPE = (9, 8, 7)
AFFINE = np.array([[2.0, 0, 0, -8], [0, 2, 0, -7], [0, 0, 2, -6], [0, 0, 0, 1]])
X, Y, Z = np.indices(SHAPE) / 8
R1, R2STAR, MTSAT, M0, B1 = 0.6 + 0.5 * X, 15 + 10 * Y, 0.9 + 0.8 * Z, 9000 + 2000 * Y, 0.9 + 0.2 * Y
PROTOCOL = {"PDw": (6, 0.025, False), "T1w": (21, 0.025, False), "MTw": (6, 0.025, True)}
NAMES = ("R1map", "R2starmap", "M0map", "MTsat")


def signal(degrees, tr, mt, te):
    """The rational signal equation of Helms 2008."""
    angle = np.radians(degrees) * B1
    saturation = mt * MTSAT / 100 * B1**2 * (1 - 0.4 * B1) / 0.6
    t = 2 * np.tan(angle / 2)
    return M0 * t * R1 * tr / (t**2 / 2 + saturation + R1 * tr) * np.exp(-R2STAR * te)


class Tiny:
    OPTIONS = ("--no-align", "--set", "transmit.fwhm=0")

    def __init__(self, root, capsys=None):
        self.root, self.output, self.capsys, self.text = Path(root) / "bids", Path(root) / "out", capsys, ""
        self.root.mkdir(parents=True)
        (self.root / "dataset_description.json").write_text('{"Name": "tiny", "BIDSVersion": "1.10.0"}')

    def add(self, name, data, affine=AFFINE, **metadata):
        folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
        weighted = name.endswith(("MPM", "MTS", "VFA", "MEGRE"))
        path = self.root.joinpath(*folders, "anat" if weighted else "fmap", f"{name}.nii.gz")
        path.parent.mkdir(parents=True, exist_ok=True)
        nib.Nifti1Image(np.asarray(data, np.float32), affine).to_filename(path)
        sidecar(path).write_text(json.dumps(metadata))
        return path

    def weighted(self, pattern="sub-01_acq-{c}_echo-{e}_flip-{f}_mt-{mt}_MPM", protocol=PROTOCOL, echoes=5):
        for n, (contrast, (degrees, tr, mt)) in enumerate(protocol.items()):
            for e in range(1, echoes + 1):
                name = pattern.format(
                    c=contrast,
                    e=e,
                    back=echoes + 1 - e,
                    f=n + 1,
                    fback=9 - n,
                    angle=degrees,
                    mt="on" if mt else "off",
                )
                te = round(0.0018 * e, 6)
                self.add(
                    name,
                    signal(degrees, tr, mt, te),
                    EchoTime=te,
                    FlipAngle=degrees,
                    RepetitionTimeExcitation=tr,
                    MTState=mt,
                )
        return self

    def standard(self):
        self.add("sub-01_TB1map", 100 * B1)
        return self.weighted()

    def afi(self, prefix="sub-01", run="", **metadata):
        cosine = np.cos(np.radians(60) * B1)
        for role, image, tr in (("tr1", M0, 0.02), ("tr2", M0 * (1 + 5 * cosine) / (5 + cosine), 0.1)):
            self.add(
                f"{prefix}_acq-{role}{run}_TB1AFI",
                image,
                FlipAngle=60,
                RepetitionTimeExcitation=tr,
                **metadata,
            )
        return self

    def files(self, pattern):
        found = sorted(self.root.glob(f"sub-*/**/{pattern}"))
        assert found, pattern
        return found

    def edit(self, pattern, drop=(), **changes):
        for path in self.files(f"{pattern}.json"):
            content = {key: value for key, value in json.loads(path.read_text()).items() if key not in drop}
            path.write_text(
                json.dumps(content | {k: v(content) if callable(v) else v for k, v in changes.items()})
            )
        return self

    def rewrite(self, pattern, change):
        for path in self.files(f"{pattern}.nii.gz"):
            image = nib.load(path)
            changed = change(nib.Nifti1Image(image.get_fdata(dtype=np.float32), image.affine))
            (
                changed
                if hasattr(changed, "affine")
                else nib.Nifti1Image(np.asarray(changed, np.float32), image.affine)
            ).to_filename(path)
        return self

    def rename(self, pattern, old, new):
        for path in self.files(f"{pattern}.*"):
            path.rename(path.with_name(re.sub(old, new, path.name)))
        return self

    def change(self, pattern, values=lambda data: data, world=None, unit="mm"):
        """New values, or a new place in the world, with both of the header's forms set."""

        def changed(image):
            affine = image.affine if world is None else world @ image.affine
            result = nib.Nifti1Image(np.float32(values(image.get_fdata())), affine)
            result.set_qform(affine, 1)
            result.header.set_xyzt_units(unit)
            return result

        return self.rewrite(pattern, changed)

    def scale(self, pattern, factor):
        return self.change(pattern, lambda data: data * factor)

    def remove(self, pattern):
        for path in self.files(f"{pattern}.*"):
            path.unlink()
        return self

    def call(self, *options):
        fixed = ["--no-anatomy", "--skip-bids-validation", "--nprocs", "1", *self.OPTIONS]
        code = main([str(self.root), str(self.output), "participant", *fixed, *map(str, options)])
        if self.capsys:
            self.text = "".join(self.capsys.readouterr())
            assert "Traceback" not in self.text
        return code

    def run(self, *options):
        assert self.call(*options) == 0, self.text
        return Results(self.output)

    def plan(self, *options):
        assert self.call("--dry-run", *options) == 0, self.text
        return self.text

    def stops(self, *words, options=(), code=65):
        assert self.call(*options) == code, self.text
        for word in words:
            assert word in self.text
        assert not list(self.output.glob("sub-01/**/*.nii.gz"))


def sidecar(path):
    return path.with_name(path.name.split(".")[0] + ".json")


def assert_true_maps(results, prefix="", names=NAMES, mask=...):
    """The estimator's own approximations are worth 1e-4 in R1 and 2% in MTsat."""
    for name, truth, tolerance in zip(NAMES, (R1, R2STAR, M0, MTSAT), (1e-3, 1e-3, 1e-3, 0.02), strict=True):
        if name in names:
            np.testing.assert_allclose(
                results[prefix + name][mask], truth[mask], rtol=tolerance, err_msg=name
            )
