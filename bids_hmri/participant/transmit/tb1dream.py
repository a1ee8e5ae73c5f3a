"""The scanner's DREAM map (Nehrke 2012). It stores the angle as the turbo-FLASH map does."""

from bids_hmri.participant.transmit.scanner_map import scanner_map
from bids_hmri.participant.transmit.tb1tfl import saturated_turbo_flash

METHOD = scanner_map("from the scanner's DREAM map", saturated_turbo_flash)
