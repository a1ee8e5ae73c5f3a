"""A transmit map that was made elsewhere."""

import numpy as np

from bids_hmri.fields.transmit import Measurement
from bids_hmri.images.scans import only_image
from bids_hmri.results.plan import TransmitScan
from bids_hmri.settings.schema import Transmit
from bids_hmri.spatial.grid import Volume
from bids_hmri.transmit.method import Files, Locate, Method


def plan(files: Files) -> TransmitScan:
    return TransmitScan("TB1map", (only_image(files.scans),))


def measure(scan: TransmitScan, images: Volume, settings: Transmit, locate: Locate) -> Measurement:
    (values,) = images.data
    return Measurement(images.like(np.where(values > 0, values, np.nan)), values > 0)


METHOD = Method("from a supplied map", plan, measure, ready_made=True)
