"""The settings of the group level."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from bids_hmri.settings.sections import Count, FiniteNumber, Section, setting

VOLUME, JOINT = "volume", "joint"  # what is analysed like a map, but is none


class GroupSettings(Section):
    """Group statistics."""

    model: str | None = setting(
        None,
        "A file that describes the model, in place of `--formula`: a BIDS Stats Model with one Dataset node.",
        "--model",
        "FILE",
    )
    formula: str | None = setting(
        None,
        "The table columns that should explain the maps, such as 'age + I(age**2) + sex'.",
        "--formula",
        "FORMULA",
    )
    contrasts: tuple[str, ...] = setting(
        (),
        "What to test: a term of the formula, several terms joined by commas, or a weighted sum such as "
        "'sex[M] - sex[F]'. Put NAME= in front to name the test. Unset: each term.",
        "--contrast",
        "CONTRAST",
    )
    deviation: str | None = setting(
        None,
        "Compare each person outside this level, alone, with the people in it, as in group=control. The "
        "comparison keeps the lesions, and allows for `--formula`.",
        "--deviation",
        "COLUMN=LEVEL",
        pattern=r"^[^=]+=.*\S.*$",
    )
    reference_levels: tuple[Annotated[str, Field(pattern=r"^[^=]+=.+$")], ...] = setting(
        (),
        "The category with which a column's other categories are compared, as in group=control. Unset: the "
        "first in the alphabet.",
        "--reference-level",
        "COLUMN=LEVEL",
    )
    adjust: bool = setting(
        True,
        "Add to the model what could pass for the tested effect: differences in the scanner, the protocol "
        "and the processing, motion that goes with a contrast, and for volume the size of the head.",
        "--no-adjustment",
        flag_help="Fit the model exactly as it is typed, without adding the scanner, motion or head size.",
    )
    name: str | None = setting(
        None,
        "The model's label in file names. Unset: from the model file or the formula.",
        pattern=r"^[A-Za-z0-9]+$",
    )
    maps: tuple[Annotated[str, Field(pattern=r"^[A-Za-z0-9]+$")], ...] = setting(
        (),
        "Maps to analyse. Unset: whichever exist of R1map, R2starmap, MTsat, PDmap and a Chimap that this "
        "program made. `volume` is the amount of tissue.",
        "--maps",
        "MAP",
    )
    joint_maps: bool = setting(False, "Also test all maps together, in one test.", "--joint-maps")
    regions: str | None = setting(
        None,
        "Analyse the regions of an atlas instead of voxels: `structures`, `tissue`, or the name of your own.",
        "--regions",
        "NAME",
        pattern=r"^[A-Za-z0-9]+$",
    )
    mask: str | None = setting(
        None, "An image in template space. Only the voxels where it is not 0 are tested.", "--mask", "FILE"
    )
    tissues: tuple[Literal["GM", "WM"], ...] = setting(("GM", "WM"), "Tissues to analyse.", min_length=1)
    session_change: tuple[str, str] | None = setting(
        None, "Analyse the second session minus the first.", "--session-change", "SESSION"
    )
    longitudinal: bool = setting(
        False, "Analyse all of each person's scans, as repeated measurements.", "--longitudinal"
    )
    blocks: str | None = setting(
        None,
        "A column, such as the family, whose values mark the people who are not independent of each other.",
        "--blocks",
        "COLUMN",
    )
    time_varying: Literal["within", "both", "pooled"] = setting(
        "within",
        "How to treat a covariate that changes between visits, such as age. `within` tests its change "
        "within people, `both` also tests the differences between people's means, and `pooled` fits one "
        "slope to both.",
        "--time-varying",
    )
    pooled_covariates: tuple[str, ...] = setting(
        (),
        "Covariates that get one slope for changes within and differences between people, whatever "
        "`time_varying` says.",
    )
    weighting: Literal["quiqi", "voxelwise", "none"] = setting(
        "quiqi",
        "How people with noisier maps are made to count less. `quiqi` weights them by their motion "
        "indices, `voxelwise` also by their standard errors in each voxel, and `none` weights everyone "
        "equally.",
        "--weighting",
    )
    max_power: Annotated[Count, Field(ge=0, le=6)] | Literal["auto"] = setting(
        4,
        "Highest power in the noise model, the polynomial that predicts a person's variance from their "
        "motion indices. `auto` chooses it from the data.",
    )
    positive: bool = setting(
        False,
        "Keep the noise model's coefficients from being negative, so that more motion never gives more "
        "weight.",
    )
    variance_groups: str | None = setting(
        None, "A column of categories, such as the site, each of which gets a noise model of its own."
    )
    quality_columns: tuple[str, ...] = setting(
        (),
        "Columns of your own quality measures, to use in place of the motion indices. Higher values must "
        "mean worse scans.",
    )
    exclude_worst: FiniteNumber = setting(
        0.0, "Percentage of people to leave out, starting with the highest mean motion index.", ge=0, le=90
    )
    min_coverage: FiniteNumber = setting(
        0.8, "Share of people who must have data in a voxel for it to be tested.", gt=0, le=1
    )
    mask_threshold: FiniteNumber = setting(
        0.2,
        "A voxel belongs to a tissue's mask only if the smoothed amount of that tissue, averaged over "
        "people, exceeds this.",
        gt=0,
        lt=1,
    )
    permutations: Count = setting(
        5000,
        "How many times the data are resampled (rearranged at random) to find family-wise p-values; 0 "
        "skips this.",
        "--permutations",
        "N",
        ge=0,
        le=1_000_000,
    )
    criterion: Literal["voxel", "cluster", "tfce"] = setting(
        "voxel",
        "Whether the family-wise p of voxels, of clusters or of TFCE scores decides what is significant. "
        "Choose before you look at the results.",
        "--criterion",
    )
    tfce: bool = setting(
        False,
        "Use threshold-free cluster enhancement (TFCE), which scores each voxel by its own statistic and "
        "by the cluster around it. It decides what is significant, unless you choose another `--criterion`.",
        "--tfce",
    )
    tail: Literal["two", "positive", "negative"] = setting(
        "two",
        "Whether t tests look for effects in both directions or in only one. Choose before you look at the "
        "results.",
        "--tail",
    )
    cluster_p: FiniteNumber = setting(
        0.001,
        "Neighbouring voxels whose uncorrected p is under this form a cluster. For a t test, this p is "
        "one- or two-sided as `tail` says.",
        gt=0,
        le=0.05,
    )
    arch_lag: Count = setting(
        40,
        "How many other people each person's residual is compared with in the ARCH test, a diagnostic for "
        "unequal noise. It is lowered for small cohorts.",
        ge=1,
    )
    random_seed: Count = setting(
        0,
        "Seed of the random resamplings. The same seed gives the same p-values.",
        "--random-seed",
        "N",
        ge=0,
    )

    @property
    def criteria(self) -> set[str]:
        """The one that decides, and any other whose maps are asked for."""
        return {self.criterion, "tfce"} if self.tfce else {self.criterion}

    @model_validator(mode="wrap")
    @classmethod
    def _tfce_decides(cls, data: Any, validate: Any) -> "GroupSettings":
        group = validate(data)
        chosen = "criterion" in group.model_fields_set
        return validate(dict(data) | {"criterion": "tfce"}) if group.tfce and not chosen else group

    @model_validator(mode="after")
    def _compatible(self) -> "GroupSettings":
        of_voxels = {"--mask": self.mask, "--tfce": "tfce" in self.criteria}
        of_voxels[f"--criterion {self.criterion}"] = self.criterion != "voxel"
        of_models = {"--regions": self.regions, "--joint-maps": self.joint_maps, "--blocks": self.blocks}
        of_models |= {"--mask": self.mask, "--tfce": "tfce" in self.criteria, "--tail": self.tail != "two"}
        for flag, given in of_models.items():
            if given and not (self.formula or self.model or self.deviation):
                raise ValueError(f"{flag} needs --formula or --model")
        for flag, given in of_voxels.items():
            if given and self.regions:
                raise ValueError(f"{flag} is for voxels, and cannot go with --regions")
        if self.longitudinal and self.session_change:
            raise ValueError(
                "give --longitudinal for any number of visits, or --session-change for two, not both"
            )
        return self

    @model_validator(mode="after")
    def _alone_against_controls(self) -> "GroupSettings":
        of_models: dict[str, object] = {
            "--model": self.model,
            "--contrast": self.contrasts,
            "--blocks": self.blocks,
        }
        of_models |= {
            "--joint-maps": self.joint_maps,
            "--tfce": self.tfce,
            "--longitudinal": self.longitudinal,
        }
        of_models |= {"--session-change": self.session_change, "--criterion": self.criterion != "voxel"}
        of_models |= {
            "group.variance_groups": self.variance_groups,
            "--weighting voxelwise": self.weighting == "voxelwise",
        }
        if self.deviation and VOLUME in self.maps and not self.regions:
            raise ValueError("--deviation compares volume only in --regions")
        for flag, given in of_models.items():
            if given and self.deviation:
                raise ValueError(f"{flag} is for a model of the group, and cannot go with --deviation")
        return self

    @model_validator(mode="after")
    def _one_model(self) -> "GroupSettings":
        if self.model and (self.formula or self.contrasts):
            raise ValueError("give --model, or --formula with --contrast, not both")
        if self.contrasts and not self.formula:
            raise ValueError("--contrast needs --formula")
        if self.reference_levels and not self.formula:
            raise ValueError("--reference-level needs --formula; in a model file, give Factor a RefLevel")
        return self
