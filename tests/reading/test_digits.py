import random

import pyarrow as pa
import pytest

from rmfnl.reading.values.digits import plain_numbers

pytestmark = pytest.mark.usefixtures("small_pieces")


def test_plain_numbers_are_those_that_python_reads():
    chance = random.Random(0)
    texts = ["".join(chance.choices("0123456789", k=chance.randint(1, 14))) for _ in range(3000)]
    texts += [text[: (at := chance.randint(1, len(text)))] + "." + text[at:] for text in texts]
    assert plain_numbers(pa.array(["x", *texts])[1:]).tolist() == list(map(float, texts))


@pytest.mark.parametrize("other", ["", None, ".", "1.2.3", "-1", "1e3", "1/2", "1:2", "0.12345678901234567"])
def test_anything_else_is_left_to_the_general_reader(other):
    assert plain_numbers(pa.array(["1", other])) is None
