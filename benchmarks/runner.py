"""Runs the sections of a benchmark that are named on the command line, or all of them."""

import logging
import os
import sys
import tempfile
from pathlib import Path

from bids_hmri.core.parallel import use_threads
from bids_hmri.execution.resources import available_cpus
from tests import harness


def public_data():
    if "BIDS_HMRI_TEST_DATA" not in os.environ:
        sys.exit("This section needs the public data: set BIDS_HMRI_TEST_DATA.")
    return Path(os.environ["BIDS_HMRI_TEST_DATA"]).resolve()


def process(source, output, values=None, level="participant"):
    """Many heads go through one output folder, each in the place of the one before."""
    return harness.process(source, output, {"run.overwrite": True} | (values or {}), level)


def main(*sections):
    by_name = {section.__name__: section for section in sections}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"No section {unknown.pop()}. Choose from: {', '.join(by_name)}.")
    logging.getLogger("bids_hmri").addHandler(logging.NullHandler())
    sys.stdout.reconfigure(line_buffering=True)
    for name in sys.argv[1:] or by_name:
        print(f"## {name}: {' '.join(by_name[name].__doc__.split())}")
        with tempfile.TemporaryDirectory() as scratch, use_threads(available_cpus()):
            by_name[name](Path(scratch))
