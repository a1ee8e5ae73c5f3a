"""A simulated head to spoil in the ways that scanners do, and to compare with its sound self."""

import shutil
from functools import cached_property

import nibabel as nib
import numpy as np
from scipy import ndimage

from tests.harness import Results, relative_error, truth_of
from tests.tiny import Tiny

PLAIN = ["ORIGINAL", "PRIMARY", "M", "ND"]
PROTOCOLS = {
    "map": {"transmit": "TB1map"},
    "tfl": {"transmit": "TB1TFL", "receive": "head"},
    "epi": {"transmit": "TB1EPI", "echoes": 4},
    "moved": {"transmit": "TB1map", "receive": "body", "motion": (5, 5)},
}


class Head(Tiny):
    OPTIONS = ("--output-spaces", "none")

    def __init__(self, root, source, capsys=None):
        super().__init__(root, capsys)
        shutil.copytree(source / "sub-01", self.root / "sub-01")
        self.source, self.truth = source, truth_of(source)
        self.brain, self.affine = self.truth["dseg"] > 0, self.truth.image("dseg").affine

    def data(self, pattern):
        return nib.load(self.files(f"{pattern}.nii.gz")[0]).get_fdata()

    def field(self, name):
        """A true field, continued beyond the head."""
        values = self.truth[name]
        return values[tuple(ndimage.distance_transform_edt(values <= 0, return_indices=True)[1])]

    def normalise(self, pattern):
        coil = self.field("RB1map")
        return self.change(pattern, lambda data: data * coil[self.brain].mean() / coil)

    def errors(self, results, names=("R1map", "R2starmap", "MTsat"), percentile=50):
        tissue = np.isin(self.truth["dseg"], (1, 2))
        errors = (relative_error(results[name], self.truth[name], tissue) for name in names)
        return np.array([np.percentile(error, percentile) for error in errors])

    @cached_property
    def sound(self):
        """The results of the scans as they were simulated; all tests of a protocol share them."""
        twin = self.source.parent / "sound"
        return Results(twin / "out") if twin.exists() else Head(twin, self.source).run()

    def gives_sound_maps(self, *options, **comparison):
        results = self.run(*options)
        errors, usual = (self.errors(found, **comparison) for found in (results, self.sound))
        np.testing.assert_array_less(errors, 1.35 * usual)
        return results


def message(results, code):
    (text,) = (warning["Message"] for warning in results.metrics["Warnings"] if warning["Code"] == code)
    return text
