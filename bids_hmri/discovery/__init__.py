"""BIDS in: from a participant's files to a typed, checked plan."""
