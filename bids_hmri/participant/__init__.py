"""The participant level. Start at `pipeline.py`; each other module is one of its steps."""
