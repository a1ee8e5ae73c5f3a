"""Smooth transmit, receive and B0 fields from measured ones."""
