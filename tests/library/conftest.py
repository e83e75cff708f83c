import numpy as np
import pandas as pd
import pytest

import rmfnl
from tests.harness import planted


@pytest.fixture(scope="package")
def frame():
    """Ratings with times and one gross outlier, in columns named as MovieLens names them."""
    frame = pd.DataFrame(planted(80, 40, density=0.5), columns=["userId", "movieId", "rating"])
    frame.loc[7, "rating"] = 40
    days = np.random.default_rng(0).integers(0, 900, len(frame))
    return frame.assign(timestamp=pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(days, "D"))


@pytest.fixture(scope="package")
def items():
    ids = [f"i{number}" for number in range(41)]  # Nobody has rated the last.
    tags = [["odd", "any"] if number % 2 else ["any"] for number in range(41)]
    return pd.DataFrame({"item": ids, "title": [f"Film\u2028{id}" for id in ids], "tags": tags})


@pytest.fixture(scope="package")
def model(frame, items):
    return rmfnl.fit(frame, items=items, holdout=frame.head(20))


def pytest_collection_modifyitems(items):
    for item in items:
        if "library" in item.path.parts:
            item.add_marker(pytest.mark.filterwarnings("ignore::rmfnl.DataWarning"))
