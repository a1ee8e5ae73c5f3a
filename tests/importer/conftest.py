import pytest

from bids_hmri.cli import tools
from tests.importer.converted import Converted


@pytest.fixture
def run(tiny, tmp_path):
    """Imports into the tiny dataset, and returns what was printed."""

    def call(source, *options, code=0, corrections=None):
        if corrections is not None:
            (tmp_path / "fix.toml").write_text(corrections)
            options = (*options, "--corrections", tmp_path / "fix.toml")
        result = tools.main(["import", str(source), str(tiny.root), *map(str, options)])
        text = "".join(tiny.capsys.readouterr())
        assert result == code, text
        assert "bids-hmri-" not in text.replace("bids-hmri-tools", ""), "a temporary file is named"
        return text

    return call


@pytest.fixture
def converted(tmp_path):
    return Converted(tmp_path / "converted")
