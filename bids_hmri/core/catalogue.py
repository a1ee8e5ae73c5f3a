"""The catalogue of maps."""

TISSUES = ("GM", "WM", "CSF")

# Mohammadi et al. 2022, Table 2. Its MTsat belongs to a 220° pulse.
PUBLISHED = {
    3: {
        "R1map": {"GM": 0.70, "WM": 0.94},
        "R2starmap": {"GM": 15.0, "WM": 22.0},
        "PDmap": {"GM": 77.6, "WM": 69.8},
        "MTsat": {"GM": 1.04, "WM": 1.59},
    },
}
