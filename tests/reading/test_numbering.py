import random

import numpy as np
import pyarrow as pa
import pytest

from rmfnl.reading.options import TooLarge
from rmfnl.reading.values import numbering
from tests.reading.samples import parquet, read


@pytest.mark.parametrize("colliding", [False, True])
def test_numbers_agree_with_a_dictionary(colliding, monkeypatch):
    monkeypatch.setattr(numbering, "BATCH", 50)
    monkeypatch.setattr(numbering, "COMPILED_FROM", 1000)
    if colliding:
        keys = numbering._keys
        monkeypatch.setattr(numbering, "_keys", lambda *given: np.maximum(keys(*given), -1))
    chance = random.Random(0)
    pool = ["".join(chance.choices("a\0é", [20, 1, 1], k=chance.randint(1, 26))) for _ in range(2000)]
    ids = chance.choices(pool, k=9000)
    whole, table = pa.array(ids), numbering.Numbering()
    found = [*table.numbers(whole[:700]), *table.numbers(pa.chunked_array([whole[700:701], whole[701:]]))]
    assert table.ids() == list(dict.fromkeys(ids))
    assert np.array(table.ids(), object)[found].tolist() == ids


def test_an_integer_and_its_text_are_one_id():
    batches = [[3, 0, 3], ["3", "03", "9"], [9, 900, 0], ["900"]]
    table = numbering.Numbering()
    found = [table.numbers(pa.array(batch)).tolist() for batch in batches]
    assert found == [[0, 1, 0], [0, 2, 3], [3, 4, 1], [4]]
    assert table.ids() == ["3", "0", "03", "9", "900"]


@pytest.mark.parametrize("other", [-1, 1000, 2**62])
def test_integers_of_any_size_are_ids_within_the_limit(other):
    content = parquet({"user": [7, other], "item": [1, 2], "rating": [1, 2]})
    assert set(read(content).ratings.users) == {"7", str(other)}
    with pytest.raises(TooLarge, match=r"Row 2: the user id is longer"):
        read(content, limits={"max_id_bytes": len(str(other)) - 1})
