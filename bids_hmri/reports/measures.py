"""The quality measures in words. Tables and formulas know them by their short names."""

from bids_hmri.derivatives.outputs import UNITS
from bids_hmri.reports.page import TITLES

_WORDS = {
    "mdi_mean": ("Mean motion index", "1/s"),
    "motion_mm": ("Movement between scans", "mm"),
    "transmit_median": ("Median transmit field", "%"),
    "pd_variation": ("Variation of PD in WM", "%"),
    "raw_snr": ("SNR of the scans", ""),
    "template_dice": ("Overlap with the template", "Dice"),
    "brain_volume": ("Brain volume", "ml"),
    "intracranial_volume": ("Intracranial volume", "ml"),
    "lesion_volume": ("Lesion volume", "ml"),
}


def describe_measure(name: str) -> tuple[str, str]:
    """Its title and its unit. A name that we do not know stays as it is."""
    if name in _WORDS:
        return _WORDS[name]
    match name.split("_"):
        case ["mdi", contrast]:
            return f"Motion index of {contrast}", "1/s"
        case [tissue, "volume"]:
            return f"{tissue.upper()} volume", "ml"
        case [suffix, tissue, "msnr"] if suffix in TITLES:
            return f"mSNR of {TITLES[suffix]} in {tissue}", ""
        case [suffix, tissue] if suffix in UNITS and suffix in TITLES:
            return f"{TITLES[suffix]} in {tissue}", UNITS[suffix].replace("percent", "%")
    return name, ""
