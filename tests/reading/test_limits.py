import gzip
import subprocess
import sys
import zlib

import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse

from rmfnl.reading.formats import splitting
from rmfnl.reading.options import TooLarge
from rmfnl.reading.values import numbering
from tests.reading import samples
from tests.reading.samples import COLUMNS, NAMES, ROWS, read, refusal, table

TABLES = {
    "delimited": table(),
    "triples": {"ratings": ROWS},
    "columns": {"ratings": COLUMNS},
    "json-lines": samples.json_lines(ROWS),
    "parquet": samples.parquet(COLUMNS),
    "xlsx": samples.workbook(Data=[NAMES, *ROWS]),
}
MATRICES = {
    "npy": samples.npy(np.full((1, len(ROWS)), 0.5)),
    "npz": samples.npz(scipy.sparse.eye_array(len(ROWS), format="csr")),
    "matrix-market": f"%%MatrixMarket matrix array real general\n{len(ROWS)} 1\n" + "1\n" * len(ROWS),
}


def assert_limit(content, name, enough):
    read(content, limits={name: enough})
    with pytest.raises(TooLarge, match=name):
        read(content, limits={name: enough - 1})


@pytest.mark.parametrize("kind", TABLES | MATRICES)
def test_the_number_of_ratings(kind):
    assert_limit((TABLES | MATRICES)[kind], "max_ratings", len(ROWS))


@pytest.mark.parametrize("kind", TABLES)
def test_the_length_and_number_of_ids(kind):
    assert_limit(TABLES[kind], "max_id_bytes", len("u10"))
    assert_limit(TABLES[kind], "max_ids", 11)


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: samples.zipped({"r.csv": data})])
def test_the_unpacked_size(pack):
    assert_limit(pack(table().encode()), "max_decompressed_bytes", len(table()))


def test_the_size_of_a_workbook():
    with pytest.raises(TooLarge, match="max_workbook_bytes"):
        read(TABLES["xlsx"], limits={"max_workbook_bytes": 1000})


def test_a_small_upload_runs_no_compiled_code(monkeypatch):
    monkeypatch.delattr(numbering, "CompiledNumbering")
    monkeypatch.delattr(splitting, "split_unquoted")
    assert all(len(read(content).ratings) == len(ROWS) for content in (TABLES | MATRICES).values())


def test_layers_of_packing():
    content = table().encode()
    for _ in range(3):
        content = gzip.compress(content)
    assert len(read(content).ratings) == len(ROWS)
    assert "unpack it first" in refusal(gzip.compress(content))


def inflating(start, filler, megabytes=4096):
    """A gzip stream of a few megabytes that unpacks to gigabytes."""
    packer = zlib.compressobj(wbits=31)
    opening = packer.compress(start) + packer.flush(zlib.Z_FULL_FLUSH)
    block = packer.compress(filler * ((1 << 20) // len(filler))) + packer.flush(zlib.Z_FULL_FLUSH)
    return opening + block * megabytes


READ_ALL = """
import pathlib, resource, sys
from rmfnl.reading.upload import read_upload
from rmfnl.solver import InputError
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    try:
        read_upload(path)
    except InputError as error:
        print(path.name, error)
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")
def test_small_files_that_would_take_gigabytes_are_refused_in_little_memory(tmp_path):
    long_ids = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int32), ["u" * 100_000])
    ones = np.ones(len(long_ids))
    equal = pa.chunked_array([np.ones(1_000_000, np.int8)] * 6)
    files = {
        "rows": (inflating(b"", b"1,1,1\n"), "max_compression_ratio"),
        "twice": (gzip.compress(inflating(b"", b"1,1,1\n")), "max_compression_ratio"),
        "blank": (inflating(b"a,b,1\n", b" \n"), "max_compression_ratio"),
        "equal-rows": (samples.parquet(dict.fromkeys(NAMES, equal)), "max_compression_ratio"),
        "dense": (
            samples.npy(np.ones((2, 9))).replace(b"(2, 9), }      ", b"(99999, 9999),}"),
            "max_ratings",
        ),
        "one-line": (inflating(b"", b"a"), "Line 1"),
        "json": (inflating(b'{"ratings": [', b"[],"), "max_compression_ratio"),
        "nested": (b"[" * 20_000_000, "max_nesting"),
        "long-row": (b'{"ratings": [[' + b"[]," * 5_000_000 + b"1]]}", "longer than"),
        "matrix": (b"%%MatrixMarket matrix array real symmetric\n999999999 999999999\n1\n", "max_ratings"),
        "parquet": (
            samples.parquet({"user": long_ids, "item": ones, "rating": ones}),
            "max_compression_ratio",
        ),
    }
    for name, (content, _) in files.items():
        (tmp_path / name).write_bytes(content)
    output = subprocess.run(
        [sys.executable, "-c", READ_ALL, tmp_path], capture_output=True, text=True, check=True
    )
    *lines, peak_kilobytes = output.stdout.splitlines()
    messages = dict(line.split(" ", 1) for line in lines)
    for name, (_, cause) in files.items():
        assert cause in messages[name]
    assert int(peak_kilobytes) < 1 << 20
