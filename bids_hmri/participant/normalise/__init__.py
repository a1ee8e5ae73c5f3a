"""Template space: the warp of a head, and its maps there."""
