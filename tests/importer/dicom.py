"""Writing a BIDS session back as the DICOM series that a scanner would export."""

import json

import nibabel as nib
import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

from tests.tiny import sidecar

PATIENT, BIRTH_DATE = "Secret^Patient", "19610412"
STUDY = generate_uid(entropy_srcs=["study"])


def write_series(folder, number, name, paths, image_type="M", protocol_block="", **fields):
    """One series from RAS images. `fields` overrule DICOM attributes; a function varies one by image."""
    series = generate_uid(entropy_srcs=[str(number)])
    for n, path in enumerate(paths):
        image, metadata = nib.load(path), json.loads(sidecar(path).read_text())
        data, spacing = np.asarray(image.dataobj), image.header.get_zooms()
        for z in range(data.shape[2]):
            ds = Dataset()
            ds.file_meta = FileMetaDataset()
            ds.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
            corner = nib.affines.apply_affine(image.affine, [data.shape[0] - 1, data.shape[1] - 1, z]) * [
                -1,
                -1,
                1,
            ]
            ds.update(
                {
                    "SOPClassUID": MRImageStorage,
                    "SOPInstanceUID": generate_uid(),
                    "StudyInstanceUID": STUDY,
                    "SeriesInstanceUID": series,
                    "StudyDate": "20240101",
                    "StudyTime": "120000",
                    "Modality": "MR",
                    "Manufacturer": "Simulated",
                    "PatientName": PATIENT,
                    "PatientBirthDate": BIRTH_DATE,
                    "ImageComments": PATIENT,
                    "PatientPosition": "HFS",
                    "SeriesNumber": number,
                    "ProtocolName": name,
                    "SeriesDescription": name,
                    "ImageType": ["ORIGINAL", "PRIMARY", image_type, "ND"],
                    "ScanningSequence": "GR",
                    "SequenceVariant": "SP",
                    "ScanOptions": "MT" if metadata.get("MTState") else "",
                    "MRAcquisitionType": "3D",
                    "MagneticFieldStrength": 3,
                    "EchoTime": f"{1000 * metadata.get('EchoTime', 0.01246):.6g}",
                    "RepetitionTime": f"{1000 * metadata.get('RepetitionTimeExcitation', 1.02):.6g}",
                    "FlipAngle": metadata.get("FlipAngle", 90),
                    "EchoNumbers": n + 1,
                    "AcquisitionNumber": 1,
                    "InstanceNumber": n * data.shape[2] + z + 1,
                    "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
                    "ImagePositionPatient": [f"{x:.6g}" for x in corner],
                    "PixelSpacing": [float(spacing[1]), float(spacing[0])],
                    "SliceThickness": float(spacing[2]),
                    "Rows": data.shape[1],
                    "Columns": data.shape[0],
                    "SamplesPerPixel": 1,
                    "PhotometricInterpretation": "MONOCHROME2",
                    "BitsAllocated": 16,
                    "BitsStored": 16,
                    "HighBit": 15,
                    "PixelRepresentation": 1,
                }
                | {key: value(n) if callable(value) else value for key, value in fields.items()}
            )
            if protocol_block:  # where Siemens XA keeps it
                text = f"### ASCCONV BEGIN ###\n{protocol_block}\n### ASCCONV END ###"
                ds.private_block(0x0021, "SIEMENS MR SDS 01", create=True).add_new(0x19, "OB", text.encode())
            ds.PixelData = data[::-1, ::-1, z].T.astype("<i2").tobytes()
            (folder / str(number)).mkdir(parents=True, exist_ok=True)
            ds.save_as(folder / str(number) / f"{n}-{z}.dcm", enforce_file_format=True)
