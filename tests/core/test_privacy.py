import pytest

from bids_hmri.core.privacy import without_paths


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{folder}/a.nii is empty, unlike {folder}/b.nii.", "…/a.nii is empty, unlike …/b.nii."),
        ("--derivatives own={folder}/gone/away", "--derivatives own=…/away"),
        ('"file://{folder}/a.nii"', '"…/a.nii"'),
        ("bids-hmri /elsewhere/long/ago/bids out", "bids-hmri …/bids out"),
        ("It is 6.7 /s, or 1/s/2; I(a /b/c); logs/x.html; https://x.org/a/b/c", None),
    ],
)
def test_only_absolute_paths_are_shortened(tmp_path, text, expected):
    (folder := tmp_path / "Jane Doe's study").mkdir()
    assert without_paths(text.format(folder=folder)) == (expected or text)
