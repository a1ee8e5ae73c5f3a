"""The fit: from aligned echoes to the maps of one run."""
