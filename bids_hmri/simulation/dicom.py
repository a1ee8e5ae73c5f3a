"""Simulated scans as the DICOM series that a scanner would export, for practising the import."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

from bids_hmri.core.documents import writing
from bids_hmri.core.errors import UsageError
from bids_hmri.core.names import CONTRASTS, natural_key, sidecar_of
from bids_hmri.core.text import read_json
from bids_hmri.simulation.session import Scenario

FOLDER = Path("sourcedata", "dicom")
_FIXED = {
    "SOPClassUID": MRImageStorage,
    "StudyDate": "20240101",
    "StudyTime": "120000",
    "Modality": "MR",
    "Manufacturer": "Simulated",
    "PatientPosition": "HFS",
    "ScanningSequence": "GR",
    "SequenceVariant": "SP",
    "MRAcquisitionType": "3D",
    "AcquisitionNumber": 1,
    "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
    "SamplesPerPixel": 1,
    "PhotometricInterpretation": "MONOCHROME2",
    "BitsAllocated": 16,
    "BitsStored": 16,
    "HighBit": 15,
    "PixelRepresentation": 1,
}


def require_exportable(scenario: Scenario) -> None:
    """Refuse a scenario whose scans cannot be written as DICOM."""
    further = scenario.phase or scenario.mt_field or scenario.transmit_per_contrast or scenario.runs > 1
    if further or scenario.transmit != "TB1AFI" or scenario.receive not in ("none", "head"):
        raise UsageError(
            "--dicom writes one run of magnitudes with an AFI scan. Add --transmit TB1AFI, and perhaps "
            "--receive head. Leave out --phase, --runs, --mt-field and --transmit-per-contrast."
        )


def export_session(root: Path, label: str) -> None:
    """Write the scans in their order. The AFI scan lacks its second TR, as it often does after conversion."""

    def images(pattern: str) -> list[Path]:
        return sorted(root.glob(f"sub-{label}/*/*{pattern}.nii.gz"), key=lambda path: natural_key(path.name))

    first_tr = 1000 * read_json(sidecar_of(images("TB1AFI")[0]))["RepetitionTimeExcitation"]
    series = [("afi_b1map", images("TB1AFI"), {"RepetitionTime": first_tr})]
    for contrast in CONTRASTS:
        series.append(("coil_sensitivity", images(f"head{contrast}_RB1COR"), {"ReceiveCoilName": "Head_32"}))
        series.append((f"mpm_{contrast}", images(f"acq-{contrast}_*MPM"), {}))
    study = {"StudyInstanceUID": generate_uid()}
    for number, (name, paths, fields) in enumerate((entry for entry in series if entry[1]), 1):
        write_series(root / FOLDER / label, number, name, paths, study | fields)


def write_series(
    folder: Path, number: int, name: str, paths: Sequence[Path], fields: dict[str, Any], protocol: str = ""
) -> None:
    """Write RAS images as a series. `fields` overrule DICOM attributes; a function varies one by image."""
    folder /= str(number)
    for n, path in enumerate(paths):
        image: Any = nib.load(path)
        data, spacing = np.rint(np.asarray(image.dataobj)).astype("<i2"), image.header.get_zooms()
        item: Any = Dataset()
        item.file_meta = FileMetaDataset()
        item.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        own = {
            "SeriesInstanceUID": generate_uid(entropy_srcs=[fields["StudyInstanceUID"], str(number)]),
            "SeriesNumber": number,
            "ProtocolName": name,
            "SeriesDescription": name,
            "ImageType": ["ORIGINAL", "PRIMARY", "M", "ND"],
            "EchoNumbers": n + 1,
            "PixelSpacing": [float(spacing[1]), float(spacing[0])],
            "SliceThickness": float(spacing[2]),
            "Rows": data.shape[1],
            "Columns": data.shape[0],
        }
        given = {key: value(n) if callable(value) else value for key, value in fields.items()}
        item.update(_FIXED | own | _timing(read_json(sidecar_of(path))) | given)
        if protocol:  # where Siemens XA keeps it
            text = f"### ASCCONV BEGIN ###\n{protocol}\n### ASCCONV END ###"
            item.private_block(0x0021, "SIEMENS MR SDS 01", create=True).add_new(0x19, "OB", text.encode())
        for z in range(data.shape[2]):
            corner = apply_affine(image.affine, [data.shape[0] - 1, data.shape[1] - 1, z]) * [-1, -1, 1]
            item.SOPInstanceUID, item.InstanceNumber = generate_uid(), n * data.shape[2] + z + 1
            item.ImagePositionPatient = [f"{x:.6g}" for x in corner]
            item.PixelData = data[::-1, ::-1, z].T.tobytes()
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
                item.save_as(folder / f"{n}-{z}.dcm", enforce_file_format=True)


def _timing(metadata: dict[str, Any]) -> dict[str, Any]:
    """DICOM requires these. Where a simulated sidecar has none, those of a field-mapping scan stand in."""
    return {
        "ScanOptions": "MT" if metadata.get("MTState") else "",
        "MagneticFieldStrength": metadata.get("MagneticFieldStrength", 3),
        "EchoTime": f"{1000 * metadata.get('EchoTime', 0.01246):.6g}",
        "RepetitionTime": f"{1000 * metadata.get('RepetitionTimeExcitation', 1.02):.6g}",
        "FlipAngle": metadata.get("FlipAngle", 90),
    }
