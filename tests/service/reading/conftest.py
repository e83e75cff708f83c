import pytest

from service.reading import text
from service.reading.formats import json_spans
from service.reading.values import numbering


@pytest.fixture
def small_pieces(monkeypatch):
    """Make a small file cross the boundaries that only large ones do."""
    monkeypatch.setattr(text, "BLOCK_BYTES", 301)
    monkeypatch.setattr(json_spans, "WINDOW_BYTES", 37)
    monkeypatch.setattr(numbering, "BATCH", 3)
