"""The catalogue of maps. All that writes, warps, tabulates, draws or tests a map reads its facts here."""

from dataclasses import dataclass, field

TISSUES = ("GM", "WM", "CSF")
STRUCTURES = "structures"  # the name of the built-in atlas
LESIONS = "lesions"  # the name of the image and the table of each person's own lesions
Range = tuple[float, float]


@dataclass(frozen=True)
class MapKind:
    """One map, under its BIDS suffix."""

    title: str
    description: str
    units: str
    colours: str = "gray"
    bottom: float = 0  # of its colour scale
    tops: tuple[float, ...] = ()  # of that scale; the first in which white matter fits is taken
    plausible: dict[float | None, Range] = field(default_factory=dict)  # in WM, by tesla; None for others
    published: dict[str, float] = field(default_factory=dict)  # by tissue, at 3 T (Mohammadi 2022, Table 2)
    error_share: float | None = None  # of the scale's top that its errors' scale takes; None if it has none
    on_request: bool = False  # an optional step makes it, with valid voxels of its own
    tested_by_default: bool = False  # in group models
    uses_mtw: bool = True  # so the MTw's motion index matters to it
    centred_on_zero: bool = False  # so a value far from the median is no blow-up of a quotient
    in_bids: bool = True  # the validator knows its suffix


MAPS = {
    "R1map": MapKind(
        "R1",
        "Longitudinal relaxation rate",
        "1/s",
        colours="magma",
        tops=(1.6, 3.2, 8),
        plausible={1.5: (1.0, 2.0), 3.0: (0.72, 1.35), 7.0: (0.55, 1.1), None: (0.45, 2.5)},
        published={"GM": 0.70, "WM": 0.94},
        error_share=1 / 8,
        tested_by_default=True,
        uses_mtw=False,
    ),
    "R2starmap": MapKind(
        "R2*",
        "Effective transverse relaxation rate",
        "1/s",
        colours="inferno",
        tops=(50, 100, 300),
        plausible={1.5: (9.0, 24.0), 3.0: (14.0, 32.0), 7.0: (24.0, 60.0), None: (5.0, 90.0)},
        published={"GM": 15.0, "WM": 22.0},
        error_share=1 / 8,
        tested_by_default=True,
    ),
    "MTsat": MapKind(
        "MTsat",
        "Magnetisation transfer saturation",
        "percent",
        colours="viridis",
        tops=(2.5, 6, 12),
        plausible={None: (0.3, 7.0)},
        published={"GM": 1.04, "WM": 1.59},  # for a pulse of 220°
        error_share=1 / 8,
        tested_by_default=True,
    ),
    "PDmap": MapKind(
        "PD",
        "Proton density, relative to the tissue that calibrated it",
        "percent",
        bottom=40,
        tops=(110,),
        published={"GM": 77.6, "WM": 69.8},
        error_share=1 / 16,
        tested_by_default=True,
        uses_mtw=False,
    ),
    "M0map": MapKind(
        "Amplitude", "Signal amplitude, not calibrated", "arbitrary", error_share=1 / 16, uses_mtw=False
    ),
    "MTRmap": MapKind("MTR", "Magnetisation transfer ratio", "percent", colours="viridis", tops=(70, 100)),
    "Chimap": MapKind(
        "Susceptibility",
        "Magnetic susceptibility, relative to the mean of the brain",
        "ppm",
        bottom=-0.1,
        tops=(0.15,),
        on_request=True,
        tested_by_default=True,
        centred_on_zero=True,
    ),
    "MVFmap": MapKind(
        "Myelin volume fraction",
        "Myelin volume fraction",
        "fraction",
        colours="viridis",
        tops=(0.6,),
        on_request=True,
        in_bids=False,
    ),
    "gratiomap": MapKind(
        "g-ratio",
        "Aggregate g-ratio, which has a meaning only in white matter",
        "ratio",
        colours="plasma",
        bottom=0.5,
        tops=(1,),
        on_request=True,
        in_bids=False,
    ),
}
MAIN_MAPS = tuple(suffix for suffix, kind in MAPS.items() if not kind.on_request)


def kind_of(suffix: str) -> MapKind:
    """Return a map's entry. A map that the user supplied may have none, and gets a plain one."""
    return MAPS.get(suffix) or MapKind(suffix, suffix, "arbitrary")
