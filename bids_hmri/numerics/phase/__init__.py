"""This package finds the main field's offsets from phase, their sources, and the signal that they destroy."""
