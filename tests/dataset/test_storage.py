"""The forms that images take."""

import gzip
from collections import deque

import nibabel as nib
import numpy as np
import pytest
from isal import isal_zlib
from nibabel.processing import resample_from_to

from bids_hmri.core.arrays import Grid
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.nifti import Header, encode_image
from bids_hmri.dataset.phase import read_phase
from bids_hmri.dataset.scans import Scan
from tests.harness import process
from tests.tiny import AFFINE, B1, R1, R2STAR, SHAPE, assert_true_maps


def stored_as(dtype, kind=nib.Nifti1Image, order="<", shape=SHAPE):
    def store(image):
        copy = kind(image.get_fdata().reshape(shape), image.affine, kind.header_class(endianness=order))
        copy.set_data_dtype(dtype)  # integers get a slope and an intercept of their own in each file
        return copy

    return store


@pytest.mark.parametrize(
    "store",
    [
        stored_as(np.int16),
        stored_as(np.uint16),
        stored_as(np.float64),
        stored_as(np.int16, order=">"),
        stored_as(np.float32, order=">"),
        stored_as(np.float32, nib.Nifti2Image),
        stored_as(np.float32, shape=(*SHAPE, 1)),
    ],
)
def test_storage_does_not_matter(tiny, store):
    assert_true_maps(tiny.standard().rewrite("*", store).run())


def test_scattered_zeros_and_nans_affect_their_voxels_alone(tiny):
    def spoil(image):
        data = image.get_fdata().copy()
        data[1, 2, 3], data[4, 4, 4], data[0, 0, 0] = 0, np.nan, np.inf
        return data

    results = (
        tiny.standard()
        .rewrite("*T1w*", spoil)
        .rewrite("*PDw_echo-2*", lambda image: image.get_fdata() * (R1 > 0.6))
        .run()
    )
    valid = results["desc-valid_mask"] > 0
    assert (~valid).sum() == results.metrics["InvalidVoxels"] == 3
    assert results.metrics["UnusableSamples"] == {"PDw": 56, "T1w": 15, "MTw": 0}
    assert_true_maps(results, mask=valid)
    assert not results["R1map"][~valid].any()


def test_native_outputs_keep_both_forms_of_an_oblique_header(tiny):
    oblique = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.3, 1.4, 2.0), [5, 6, 7]) @ AFFINE

    def tilt(image):
        image.set_qform(AFFINE, 1)
        image.set_sform(oblique, 2)
        return image

    results = tiny.standard().rewrite("*", tilt).run()
    assert_true_maps(results)
    header = results.image("R1map").header
    assert (header["qform_code"], header["sform_code"], header.get_data_dtype()) == (1, 2, np.float32)
    np.testing.assert_allclose(header.get_qform(), AFFINE, atol=1e-5)
    np.testing.assert_allclose(header.get_sform(), oblique, atol=1e-5)


def test_contrasts_on_different_grids_meet_in_world_space(tiny):
    finer = ((17, 15, 13), AFFINE @ np.diag([0.5, 0.5, 0.5, 1]))
    tiny.standard().rewrite("*T1w*", lambda image: resample_from_to(image, finer, order=1, mode="nearest"))
    assert_true_maps(
        tiny.rewrite("*MTw*", lambda image: image.as_reoriented([[2, -1], [0, 1], [1, -1]])).run()
    )


def test_one_slice_is_fitted_and_not_registered(tiny):
    tiny.standard().rewrite("*", lambda image: image.slicer[:, :, 3:4])
    results = process(tiny.root, tiny.output)
    np.testing.assert_allclose(results["R2starmap"], R2STAR[:, :, 3:4], rtol=1e-3)
    assert results.warnings == {"not-registered", "segmentation-failed"}
    assert "M0map" in results
    assert "PDmap" not in results


def test_echoes_on_different_grids_stop(tiny):
    tiny.standard().rewrite("*T1w_echo-3*", lambda image: image.slicer[1:]).stops(
        "T1w_echo-3", "another grid"
    )


def test_zeros_in_a_transmit_map_leave_no_dark_patch(tiny):
    holes = np.random.default_rng(0).random(SHAPE) < 0.1
    results = tiny.standard().rewrite("*TB1map", lambda image: image.get_fdata() * ~holes).run()
    assert_true_maps(results, mask=~holes)
    np.testing.assert_allclose(results["TB1map"], 100 * B1, rtol=0.03)


def test_a_transmit_map_of_half_the_head_is_extended_with_a_warning(tiny):
    def spread(image):
        return nib.Nifti1Image(image.get_fdata(), np.diag([20.0, 20, 20, 1]))

    results = (
        tiny.standard().rewrite("*", spread).rewrite("*TB1map", lambda image: image.slicer[:, :, :3]).run()
    )
    assert "measured in 43% of the head" in tiny.text
    assert "transmit-coverage" in results.warnings
    assert_true_maps(results)


@pytest.mark.parametrize(
    ("factor", "words"),
    [
        (10, ["transmit.scale"]),
        (0.1, ["transmit.scale"]),
        (1.7, ["outside 50 to 150%", "#transmit-impossible"]),
    ],
)
def test_an_implausible_transmit_map_stops(tiny, factor, words):
    tiny.standard().rewrite("*TB1map", lambda image: factor * image.get_fdata()).stops("TB1map", *words)


def test_swapped_afi_images_stop(tiny):
    first, second = tiny.weighted().afi().files("*AFI.nii.gz")
    contents = first.read_bytes(), second.read_bytes()
    second.write_bytes(contents[0])
    first.write_bytes(contents[1])
    tiny.stops("swapped", "#transmit-unsolved")


@pytest.mark.parametrize(
    ("scale", "shift"), [(1, 0), (1000, 0), (4096 / np.pi, 0), (2048 / np.pi, 2048), (180 / np.pi, 0)]
)
def test_phase_in_any_unit(tiny, scale, shift):
    radians = np.linspace(-np.pi, np.pi - 0.002, B1.size).reshape(SHAPE)
    scan = Scan(tiny.add("sub-01_phasediff", radians * scale + shift), "", {}, "phasediff", {})
    np.testing.assert_allclose(read_phase(scan, "auto")[0].data, radians, atol=1e-5)


def test_phase_in_no_known_unit_is_not_guessed(tiny):
    with pytest.raises(BadDataError, match="phase_units"):
        read_phase(Scan(tiny.add("sub-01_phasediff", 900 * (B1 - 1)), "", {}, "phasediff", {}), "auto")


def claim_huge(content):
    header = nib.Nifti1Header(gzip.decompress(content)[:348])
    header.set_data_shape((2000, 2000, 2000))
    return gzip.compress(header.binaryblock + bytes(100))


@pytest.mark.parametrize(
    ("damage", "words", "code"),
    [
        (lambda content: b"", "is empty", 65),
        (lambda content: content[:-200], "truncated", 65),
        (lambda content: content[:-6] + bytes(6), "corrupt", 65),
        (lambda content: b"not an image" * 99, "not a readable NIfTI", 65),
        (lambda content: b"/annex/objects/MD5E-s1--0.nii.gz\n", "datalad get", 66),
        (claim_huge, "2,147,483,648", 65),
    ],
)
def test_a_damaged_file_is_named(tiny, damage, words, code):
    (path,) = tiny.standard().files("*MTw_echo-4*.nii.gz")
    path.write_bytes(damage(path.read_bytes()))
    tiny.stops(path.name, words, code=code)
    assert words in (tiny.output / "sub-01.html").read_text()


def test_a_dangling_link_says_to_fetch_it(tiny):
    (path,) = tiny.standard().files("*MTw_echo-4*.nii.gz")
    path.unlink()
    path.symlink_to("../../.git/annex/objects/gone")
    tiny.stops(path.name, "Fetch its content", code=66)


def test_compressed_bytes_do_not_depend_on_the_state_of_memory(rng):
    x, y, z = np.indices((40, 40, 16))
    data = np.float32(100 + 0.37 * x + np.sin(y / 9) + 0.011 * z) * (np.hypot(x - 20, y - 20) < 15)
    header, held, files = Header.for_grid(Grid(data.shape, np.eye(4))), deque(maxlen=1000), set()
    for size in rng.integers(1, 30_000, 3000):
        held.append((isal_zlib.compressobj(1), bytes(int(size))))  # moves the next one to another address
        files.add(encode_image(data, header))
    assert len(files) == 1
    # Only about one address in 30,000 shows the fault, so look for its remedy too.
    first_block = files.pop().partition(b"\x00\x00\xff\xff")[0]
    assert len(isal_zlib.decompressobj(31).decompress(first_block)) == 16
