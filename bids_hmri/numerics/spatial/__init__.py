"""This package filters, masks, resamples and registers images."""
