"""The sidecar fields that we know, by what it means if two contrasts differ in one."""

import re

# They change the noise of an image and leave its signal's scale alone.
NOISE_FIELDS = (
    *("PixelBandwidth", "NumberOfAverages", "PartialFourier", "PercentSampling"),
    *("ParallelReductionFactorInPlane", "ParallelReductionFactorOutOfPlane"),
)


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.split())


# The planning reads these, and checks or corrects for itself what they state.
PLANNED = _names("""
    EchoTime EchoTime1 EchoTime2 RepetitionTimeExcitation RepetitionTime FlipAngle MTState MixingTime Units
    TotalReadoutTime PhaseEncodingDirection ComplexImageComponent TxRefAmp IntendedFor
    B0FieldIdentifier B0FieldSource SpoilingGradientDuration SpoilingGradientMoment ConversionSoftwareVersion
    UsePhilipsFloatNotDisplayScaling PhilipsRescaleSlope PhilipsRescaleIntercept PhilipsScaleSlope
    PhilipsRWVSlope PhilipsRWVIntercept
""")
# These differ in a sound protocol, or repeat what the image's header says.
VARYING = _names("""
    SeriesNumber AcquisitionNumber EchoNumber EchoTrainLength SAR AcquisitionDuration PulseSequenceDetails
    MTOffsetFrequency MTPulseBandwidth MTNumberOfPulses MTPulseShape MTPulseDuration WipMemBlock
    PrescanReuseString RawImage ConversionSoftware Modality BodyPart BodyPartExamined SliceTiming
    ImageOrientationPatientDICOM ImageOrientationText SliceThickness SpacingBetweenSlices AcquisitionVoxelSize
    TablePosition ReconMatrixPE FrameDuration DelayTime TriggerDelayTime
""")
# A difference changes the noise, the artefacts or the sharpness, but not the signal of a tissue.
SAMPLING = NOISE_FIELDS + _names("""
    ShimSetting DwellTime WaterFatShift BandwidthPerPixelPhaseEncode EffectiveEchoSpacing
    EstimatedEffectiveEchoSpacing EstimatedTotalReadoutTime VendorReportedEchoSpacing
    DerivedVendorReportedEchoSpacing BaseResolution PhaseResolution PhaseOversampling PercentPhaseFOV
    AcquisitionMatrixPE FrequencyEncodingSteps PhaseEncodingSteps PhaseEncodingStepsNoPartialFourier
    PhaseEncodingStepsOutOfPlane PhaseEncodingAxis PhaseEncodingDirectionDisplayed PhaseEncodingPolarityGE
    InPlanePhaseEncodingDirectionDICOM SliceEncodingDirection PartialFourierDirection PartialFourierEnabled
    ParallelAcquisitionTechnique MatrixCoilMode RefLinesPE CompressedSensingFactor NumberOfExcitations
    AveragesDouble Interpolation2D Interpolation3D NumberShots
""")
# The contrasts should agree in these, as in any field that we do not know.
SWITCHES = _names("""
    InversionTime RepetitionTimeInversion RepetitionTimePreparation WaterSuppressed FatSaturation
    ContrastBolusAgent ContrastBolusIngredient VariableFlipAngleFlag MultibandAccelerationFactor
    MultiEchoShots DeepLearning ReconFilterType ReconFilterSize NumberOfKSpaceTrajectories NumberOfArms
""")  # converters leave them out when they are off
SHARED = SWITCHES + _names("""
    Manufacturer ManufacturersModelName DeviceSerialNumber StationName MagneticFieldStrength ImagingFrequency
    SoftwareVersions ConsistencyInfo PatientPosition ResonantNucleus ReceiveCoilName ReceiveCoilActiveElements
    CoilString TransmitCoilName CoilCombinationMethod MRAcquisitionType ScanningSequence SequenceVariant
    ScanOptions SequenceName PulseSequenceName InternalPulseSequenceName PulseSequenceType ImageType
    ImageTypeText NonlinearGradientCorrection SpoilingState SpoilingType SpoilingRFPhaseIncrement
    DeepLearningDetails ReconstructionMethod ConvolutionKernel NumberOfPointsPerArm
""")
TECHNICAL = PLANNED + VARYING + SAMPLING + SHARED  # none of these names a person or a date

PERSON = ("PatientID", "PatientName", "PatientBirthDate")
DATES = ("AcquisitionDateTime", "AcquisitionDate", "SeriesDate", "StudyDate")
FIELDS = (*TECHNICAL, *PERSON, *DATES, "AcquisitionTime", "StudyInstanceUID")

# Their lists are one value, and have no entry for each image.
LISTS = _names("""
    ImageType ImageTypeText IntendedFor B0FieldIdentifier B0FieldSource ShimSetting ScanOptions
    ScanningSequence SequenceVariant SliceTiming TablePosition ImageOrientationPatientDICOM
    AcquisitionVoxelSize
""")

# What people and tools note about a file. The tools' own fields start in lower case.
# Whatever describes the MT pulse belongs to one contrast.
_BOOKKEEPING = re.compile(
    r"[^A-Z]|MT[A-Z]|Patient|Institution|Deident|Deface|Bids|BIDS|Cog|Task|ProtocolName|SkullStripped|SpatialReference"
    r"|(Acquisition|Series|Study|Content|InstanceCreation)(Date|Time)"
    r"|.*(Version|UID|ID|Description|Comments?|Notes?|Sources|GeneratedBy|History|Filename|InstanceNumber)$"
)


def is_bookkeeping(key: str) -> bool:
    """Tell whether a field is no reason to doubt that two images were made alike."""
    return key not in SHARED and bool(_BOOKKEEPING.match(key))
