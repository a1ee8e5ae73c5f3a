"""The main field: its offsets from the echoes' phase, their sources, and the signal that they destroy."""
