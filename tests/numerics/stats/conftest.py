import pytest

from bids_hmri.numerics.stats import reduction


@pytest.fixture
def no_carriers(monkeypatch):
    """Leaves the reduced model's plain residuals, which another library can give too."""
    monkeypatch.setattr(reduction, "_MOST_CARRIERS", 0)
