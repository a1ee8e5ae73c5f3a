"""Simulates the patients from whom the network learns: python -m training.cases DATA COLIN FOLDER

DATA holds the public heads and lesions. The even heads, and every second mask, are kept for the validation.
COLIN holds the head Colin27 as ch2.nii.gz and ch2bet.nii.gz, as Debian's package mricron-data does.
"""

import sys
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Volume, transform_points, translation
from bids_hmri.core.nifti import read_volume
from bids_hmri.numerics.anatomy.damage import inputs_of
from bids_hmri.numerics.spatial.resampling import resample
from bids_hmri.participant.segment import tissues
from bids_hmri.simulation.damage import with_damage
from bids_hmri.simulation.head import individual
from bids_hmri.simulation.lifelike import (
    Traits,
    head_from_image,
    make_lifelike,
    template_nuclei,
    with_texture,
)
from tests import harness
from tests.participant import patients

HEADS, MASKS = (1, 3, 5, 7), (1, 4, 7, 10, 13, 16, 19, 22, 25, 28)
# The reference's labels, the kind of damage, and how many balls of it.
_RARE_PLACES = (
    ((35, 61, 62), patients.LESION, 8),
    ((40, 41), patients.LESION, 6),
    ((57, 58, 59, 60), patients.INFARCT, 4),
    (range(81, 96), patients.LESION, 40),
)


class _Captured(BaseException):
    """Ends a job as soon as the network's inputs are known."""


def _store(head, path, **scenario):
    def capture(signs, warp, landmarks, _):
        inputs, image = inputs_of(signs, warp, landmarks), signs.brightness.image
        truth = resample(
            read_volume(harness.truth_of(source).path("label-lesion_probseg.nii.gz")), image.grid
        )
        np.savez(
            path,
            channels=inputs.channels.data.astype(np.float16),
            places=transform_points(np.linalg.inv(inputs.channels.affine), inputs.candidates.points()),
            own=inputs.own.T.astype(np.float16),
            truth=truth.data[inputs.candidates.mask].astype(np.float16),
        )
        raise _Captured

    with tempfile.TemporaryDirectory() as scratch, suppress(_Captured):
        source = harness.simulate(Path(scratch, "bids"), head, **scenario)
        with patch.multiple(tissues, find_damage=capture, damage_network=lambda: None):
            harness.process(source, Path(scratch, "out"), harness.IN_PROCESS | harness.NO_SPACES)
    print(path.name, flush=True)


def _experts(data, rng, both=True):
    """One person's lesions, and another's mirrored. They are moved a little, to meet other folds."""
    first, second = (patients.experts_lesions(data, int(n)) for n in rng.choice(MASKS, 2, replace=False))
    moved = translation(rng.normal(0, 2.0, 3)) @ first.affine
    return Volume(np.maximum(first.data * both, second.data[::-1]), moved)


def _reaching_the_fluid(head, labels, tissue_labels):
    """A ventricle's wall is grey in the simulated heads, and would stay healthy."""
    grid, fractions = head.fractions.grid, head.fractions.data.copy()
    white = resample(tissue_labels.like((tissue_labels.data == 2).astype(np.float32)), grid, 0.0).data
    reach = resample(labels.as_float(), grid, 0.0).data * np.minimum(1, 2 * white)
    fractions[1] += reach * fractions[0]
    fractions[0] *= 1 - reach
    return replace(head, fractions=head.fractions.like(fractions))


def _lesions(data, folder, number):
    for sharp in (False, True):
        healthy = patients.real_head(data, number, 1.0, sharp=sharp)
        for n, size in enumerate((1.0, 1.5, 1.5, 2.0) if sharp else (1.5, 1.5, 2.0, 1.0)):
            seed = 100 * number + 10 * sharp + n
            rng = np.random.default_rng(seed)
            labels, head = patients.in_head(_experts(data, rng, n != 3), data, number), healthy
            if n % 2:
                head = _reaching_the_fluid(
                    head, labels, read_volume(data / f"heads/head-{number}_dseg.nii.gz")
                )
            ill, path = with_damage(head, labels, seed), folder / f"lesions-{seed}.npz"
            _store(ill, path, voxel_size=size, seed=seed, snr=float(rng.uniform(25, 60)))


def _any_wide_damage(rng, n, seed):
    side, size = rng.choice([-1, 1]), rng.choice([20, 60, 130, 130])
    if n % 2:
        centre = rng.uniform((20, -70, -5), (45, 40, 45)) * (side, 1, 1)
        return patients.tumour(centre, size * rng.uniform(0.1, 0.9), size * rng.uniform(0.1, 0.8), seed)
    artery = rng.choice(list(patients.ARTERIES))
    return patients.stroke(artery, side, size, rng.random() < 0.6, rng.uniform(0, 7), seed)


def _with_spots(labels, rng):
    """Small infarcts, tumours and cavities, in any tissue but the brain's outermost."""
    points = labels.grid.points().reshape(*labels.grid.shape, 3)[::2, ::2, ::2]
    spots = np.zeros(points.shape[:3], np.uint8)
    for _ in range(8):
        centre = rng.uniform((12, -65, -2), (42, 30, 40)) * (rng.choice([-1, 1]), 1, 1)
        inside = np.linalg.norm((points - centre) / rng.uniform(3, 10, 3), axis=-1) < 1
        spots[inside] = rng.choice([patients.INFARCT, patients.TUMOUR, patients.CAVITY])
    spots = spots.repeat(2, 0).repeat(2, 1).repeat(2, 2)
    return labels.like(np.where(labels.data > 0, labels.data, spots))


def _wide(data, folder, number):
    for sharp in (False, True):
        head = patients.real_head(data, number, 1.0, sharp=sharp)
        for n in range(2):
            seed = 1000 + 100 * number + 10 * sharp + n
            rng = np.random.default_rng(seed)
            labels = patients.in_head(_with_spots(_any_wide_damage(rng, n, seed), rng), data, number)
            size = rng.choice([1.5, 1.5, 2.0])
            _store(with_damage(head, labels, seed), folder / f"wide-{seed}.npz", voxel_size=size, seed=seed)


def _balls(data, folder, number):
    """Experts' masks hold few lesions in the brainstem, the cerebellum and the deep nuclei."""
    regions = read_volume(data / f"heads/head-{number}_seg-muse_dseg.nii.gz")
    places = regions.grid.points().reshape(*regions.grid.shape, 3)
    for sharp in (False, True):
        seed = 3000 + 100 * number + sharp
        rng, head = np.random.default_rng(seed), patients.real_head(data, number, 1.0, sharp=sharp)
        grid = head.details.grid
        points, labels = grid.points().reshape(*grid.shape, 3), np.zeros(grid.shape, np.uint8)
        for indices, kind, count in _RARE_PLACES:
            for centre in rng.choice(places[np.isin(regions.data, indices)], count):
                labels[
                    np.linalg.norm(
                        (points - centre) / (rng.uniform(2, 5.5) * rng.uniform(0.8, 1.2, 3)), axis=-1
                    )
                    < 1
                ] = kind
        ill = with_damage(head, head.details.like(labels), seed)
        _store(ill, folder / f"balls-{seed}.npz", voxel_size=1.5 if sharp == (number < 4) else 2.0, seed=seed)


def _deformed(data, folder, number):
    """Heads that the template fits badly, healthy or nearly so."""
    healthy = patients.real_head(data, number, 1.0)
    labels = patients.in_head(patients.experts_lesions(data, 25), data, number)
    for n, size in enumerate((1.5, 1.5, 2.0)):
        seed = 4000 + 100 * number + n
        rng = np.random.default_rng(seed)
        head = with_damage(healthy, labels, seed) if n == 2 else healthy
        _store(
            with_texture(individual(head, rng, 2.5), rng),
            folder / f"deformed-{seed}.npz",
            voxel_size=size,
            seed=seed,
        )


def _other_anatomies(data, folder):
    """A real head with the detail of 1 mm, the template, and heads that are made of labels."""
    heads = {
        patients.FREESURFER: (lambda: patients.freesurfer_head(data)[0], (1.0, 1.0, 1.5, 1.5, 2.0)),
        0: (harness.lifelike_head, (1.5, 2.0, 2.5)),
        3: (lambda: make_lifelike(harness.real_head(data, 3), None, Traits()), (2.0,)),
        5: (lambda: make_lifelike(harness.real_head(data, 5), None, Traits()), (2.5,)),
    }
    for number, (make, sizes) in heads.items():
        head = make()
        for n, size in enumerate(sizes):
            seed = 2000 + 100 * number + n
            labels = patients.in_head(_experts(data, np.random.default_rng(seed), n % 2), data, number)
            _store(
                with_damage(head, labels, seed), folder / f"lesions-{seed}.npz", voxel_size=size, seed=seed
            )


def _colin(data, source, folder):
    """The sharpest real head. Its deep, narrow sulci end in pits, which must not be taken for lesions."""
    image, brain = (read_volume(source / f"{name}.nii.gz") for name in ("ch2", "ch2bet"))
    inside = ndimage.binary_dilation(ndimage.binary_fill_holes(brain.data > 0), iterations=2)
    labels = image.like(np.select([brain.data > 98, brain.data > 60, inside], [2, 1, 3]).astype(np.float32))
    carry = patients.carrier(labels)
    head = make_lifelike(head_from_image(labels, image), carry(template_nuclei(patients.MNI_GRID)), Traits())
    for n, size in enumerate((1.0, 1.5, 1.5, 2.0, 1.0, 1.5, 1.5, 1.5)):
        seed = 5000 + n
        rng = np.random.default_rng(seed)
        person = (
            with_damage(head, carry(_experts(data, rng, n % 2)), seed)
            if n < 6
            else individual(head, rng, 2.5)
        )
        _store(
            person, folder / f"colin-{seed}.npz", voxel_size=size, seed=seed, snr=float(rng.uniform(25, 60))
        )


def simulate_cases(data, colin, folder):
    folder.mkdir(parents=True, exist_ok=True)
    _colin(data, colin, folder)
    for number in HEADS:
        _lesions(data, folder, number)
        _wide(data, folder, number)
        _balls(data, folder, number)
        _deformed(data, folder, number)
    _other_anatomies(data, folder)


if __name__ == "__main__":
    simulate_cases(*map(Path, sys.argv[1:]))
