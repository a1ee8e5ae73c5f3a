"""Grids, filters, masks, resampling and registration."""
