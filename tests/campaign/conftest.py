import pytest

from ncsim.campaign.reporting import plots


@pytest.fixture
def no_pictures(monkeypatch):
    """Skip the rendering of plots, which is most of the time of a run on the stand-in."""
    monkeypatch.setattr(plots, "render", lambda ax, kind: b"")
