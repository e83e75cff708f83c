import pytest

from tests.faults.scenes import EMBEDDED, QUICK
from tests.harness import Service


@pytest.fixture(scope="module")
def victim(tmp_path_factory):
    """A service that one module's tests may harm, if they let it recover."""
    with Service(tmp_path_factory.mktemp("victim"), env=EMBEDDED | QUICK) as running:
        yield running
