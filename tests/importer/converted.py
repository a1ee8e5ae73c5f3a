"""A tiny session as dcm2niix writes it. Its series have names that tell nothing."""

import json
import os
import re

import nibabel as nib
import numpy as np

from tests.importer.dicom import BIRTH_DATE, PATIENT
from tests.tiny import AFFINE, B1, M0, PROTOCOL, signal

PLAIN = ["ORIGINAL", "PRIMARY", "M", "ND"]
NORMALISED, PHASE = [*PLAIN, "NORM"], ["ORIGINAL", "PRIMARY", "P", "ND"]
ANGLE_MAP = ["ORIGINAL", "PRIMARY", "FLIP ANGLE MAP", "ND"]


def write(folder, name, data, metadata, affine=AFFINE):
    folder.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(np.float32(data), affine)
    image.header["descrip"] = PATIENT
    image.header.extensions.append(nib.nifti1.Nifti1Extension(6, BIRTH_DATE.encode()))
    image.to_filename(folder / f"{name}.nii")
    (folder / f"{name}.json").write_text(json.dumps(metadata))


class Converted(os.PathLike):
    def __init__(self, folder):
        self.folder = folder

    def __fspath__(self):
        return str(self.folder)

    __str__ = __fspath__

    def add(self, number, data, te=0.002, tr=0.025, angle=6, affine=AFFINE, **fields):
        metadata = {"SeriesNumber": number, "SeriesDescription": "scan", "ImageType": PLAIN}
        metadata |= {"EchoTime": te, "RepetitionTime": tr, "FlipAngle": angle, "ScanningSequence": "GR"}
        name = f"{number}_{len(list(self.folder.glob(f'{number}_*.nii'))):02}"
        write(self.folder, name, data, metadata | {"MagneticFieldStrength": 3} | fields, affine)
        return self

    def contrast(self, number, name, echoes=5, gain=1, **fields):
        angle, tr, mt = PROTOCOL[name]
        for te in 0.002 * np.arange(1, echoes + 1):
            fields = {"ScanOptions": "MT" * mt} | fields
            self.add(number, gain * signal(angle, tr, mt, te), round(te, 5), tr, angle, **fields)
        return self

    def contrasts(self, first=10, step=10, names=tuple(PROTOCOL), **fields):
        for n, name in enumerate(names):
            self.contrast(first + n * step, name, **fields)
        return self

    def turbo_flash(self, anatomy=2, angles=3, gain=1, words=(), **fields):
        self.add(anatomy, M0, tr=5, angle=8, ImageType=[*PLAIN, *words], **fields)
        return self.add(angles, 800 * B1 * gain, tr=5, angle=80, ImageType=[*ANGLE_MAP, *words], **fields)

    def b0_map(self, number, **fields):
        self.add(number, M0, 0.01, 1.02, 90, **fields).add(number, M0, 0.01246, 1.02, 90, **fields)
        return self.add(number + 1, 0 * M0, 0.01246, 1.02, 90, ImageType=PHASE, **fields)

    def standard(self):
        return self.turbo_flash().contrasts()


def names(tiny, pattern="*"):
    """Of the images, without the participant and the extension."""
    return sorted(path.name[7:-7] for path in tiny.root.glob(f"sub-01/*/{pattern}.nii.gz"))


def sidecar(tiny, pattern):
    return json.loads(tiny.files(f"{pattern}.json")[0].read_text())


def reading_of(text, number):
    """The lines on one series."""
    return re.search(rf"^ +{number}  .*(\n {{17}}.*)*", text, re.M)[0]
