import random

import pytest

from rmfnl.reading.formats.unquoted import split_unquoted


@pytest.mark.parametrize("mark", [",", "\t", "\x01"])
def test_fields_of_any_length_agree_with_splitting_in_python(mark):
    chance = random.Random(0)
    letters = "a0é -\x0b\x08\x02¬"  # Some are one bit from a delimiter or a line feed.
    rows = [["".join(chance.choices(letters, k=chance.randrange(20))) for _ in range(4)] for _ in range(500)]
    data = "".join(mark.join(row) + "\n" for row in rows).encode()
    for wanted in ([3, 0, 1], [2], [1, 2]):
        columns = split_unquoted(data, mark, 4, wanted)
        assert [column.to_pylist() for column in columns] == [[row[at] for row in rows] for at in wanted]


@pytest.mark.parametrize("data", [b"a,b\nc\n", b"a,b,c,d\n", b"a\nb\n", b"a,b\n\n", b"a,b\nc,d", b""])
def test_uneven_or_unfinished_lines_are_left_to_the_general_reader(data):
    assert split_unquoted(data, ",", 2, [0, 1]) is None
