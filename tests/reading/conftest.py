import pytest

from rmfnl.reading import text
from rmfnl.reading.formats import json_spans, splitting
from rmfnl.reading.values import digits, numbering


@pytest.fixture
def small_pieces(monkeypatch):
    """Make a small file cross the boundaries that only large ones do."""
    monkeypatch.setattr(text, "BLOCK_BYTES", 301)
    monkeypatch.setattr(splitting, "LARGE_BYTES", 100)
    monkeypatch.setattr(json_spans, "WINDOW_BYTES", 37)
    monkeypatch.setattr(digits, "FEWEST_ROWS", 2)
    monkeypatch.setattr(numbering, "BATCH", 3)
