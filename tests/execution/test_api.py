"""The public functions."""

import nibabel as nib
import numpy as np
import pytest

import bids_hmri
from tests.tiny import AFFINE, B1, PROTOCOL, assert_true_maps, signal


def test_the_public_api_fits_arrays_and_images():
    assert bids_hmri.__all__ == [
        "Contrast",
        "HmriError",
        "Settings",
        "__version__",
        "fit_maps",
        "load_settings",
        "run",
    ]
    times = [0.002, 0.004, 0.006, 0.008]

    def contrasts(wrap):
        return [
            bids_hmri.Contrast([wrap(signal(*scan, te)) for te in times], *scan[:2], times, scan[2])
            for scan in PROTOCOL.values()
        ]

    assert_true_maps(bids_hmri.fit_maps(contrasts(np.float32), B1))
    images = bids_hmri.fit_maps(
        contrasts(lambda data: nib.Nifti1Image(data, AFFINE)), nib.Nifti1Image(B1, AFFINE)
    )
    assert_true_maps({name: image.get_fdata() for name, image in images.items()})
    with pytest.raises(bids_hmri.HmriError, match="Divide a map in percent"):
        bids_hmri.fit_maps(contrasts(np.float32), 100 * B1)
    with pytest.raises(bids_hmri.HmriError, match="in seconds"):
        bids_hmri.fit_maps([bids_hmri.Contrast(np.ones((2, 3)), 6, 25, [2, 4])])
