""""""

__version__ = "0.7.0"


BIDS_VERSION = "1.11.0"
