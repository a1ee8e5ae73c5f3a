"""The group level, from the participants' derivatives alone. Start at `pipeline.py`."""
