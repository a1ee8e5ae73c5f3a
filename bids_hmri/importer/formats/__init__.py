"""The forms in which scanners and converters store a series."""
