""""""

__version__ = "0.8.0"


BIDS_VERSION = "1.11.0"
