"""From a BIDS dataset, through pybids, to scans and the types of a plan."""
