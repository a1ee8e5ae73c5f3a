"""Screening the scans by what the protocol measures twice. None of it needs a segmentation."""
