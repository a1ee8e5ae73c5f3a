"""DICOM series that hold a name and a birth date, neither of which may reach the dataset."""

from pydicom.uid import generate_uid

from bids_hmri.simulation import dicom

PATIENT, BIRTH_DATE = "Secret^Patient", "19610412"
STUDY = generate_uid(entropy_srcs=["study"])


def write_series(folder, number, name, paths, image_type="M", protocol="", **fields):
    usual = {
        "StudyInstanceUID": STUDY,
        "PatientName": PATIENT,
        "PatientBirthDate": BIRTH_DATE,
        "ImageComments": PATIENT,
        "ImageType": ["ORIGINAL", "PRIMARY", image_type, "ND"],
    }
    dicom.write_series(folder, number, name, paths, usual | fields, protocol)
