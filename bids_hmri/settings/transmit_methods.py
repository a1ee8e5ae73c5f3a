"""The register of transmit methods. It is kept free of numpy, so that `--help` starts quickly."""

# By BIDS suffix. Each has a module in `bids_hmri.transmit` that is named after it in lower case.
TRANSMIT_METHODS = ("TB1map", "TB1EPI", "TB1AFI", "TB1DAM", "TB1TFL", "TB1RFM")
