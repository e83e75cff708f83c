"""Parquet files."""

from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from rmfnl.reading.ahead import ahead
from rmfnl.reading.columns.readers import LongReader, MatrixReader, TableReader, open_table
from rmfnl.reading.columns.sample import JUDGED_ROWS, Sample
from rmfnl.reading.intake import BATCH_ROWS, Intake
from rmfnl.reading.places import numbered, refusing_damage, shown
from rmfnl.reading.values.cells import Cells
from rmfnl.solver import InputError

# The first page's header, or an empty file's footer, follows; a user named PAR1 is followed by text.
MAGIC = b"PAR1\x15"
PLAIN_BATCH_ROWS = 4096
# The least that a value takes once decoded. A run of equal ones takes next to nothing in the file.
CELL_BYTES = 4


def read_parquet(file: IO[bytes], intake: Intake) -> None:
    intake.reading["format"] = "parquet"
    with refusing_damage("Parquet"):
        opened = pyarrow.parquet.ParquetFile(file)
        metadata, schema = opened.metadata, opened.schema_arrow
        if not metadata.num_rows:
            return
        intake.limits.check_count(intake.count + metadata.num_rows)
        stored = sum(metadata.row_group(number).total_byte_size for number in range(metadata.num_row_groups))
        _check_size(max(stored, 2 * CELL_BYTES * metadata.num_rows), intake)
        reader = _open(file, schema, intake)
        wanted = [schema.names[at] for at in reader.wanted]
        _check_size(CELL_BYTES * metadata.num_rows * len(wanted), intake)
        size = max(1, min(BATCH_ROWS, 16 * BATCH_ROWS // len(wanted)))
        with ahead(_batches(file, schema, wanted, size)) as batches:
            _add_batches(batches, wanted, reader, intake)


def _add_batches(batches: Iterator[Any], wanted: list[str], reader: TableReader, intake: Intake) -> None:
    start = decoded = 0
    for batch in batches:
        batch.validate(full=True)
        decoded += sum(map(_decoded_bytes, batch.columns))
        _check_size(decoded, intake)
        if rows := range(start, start := start + batch.num_rows):
            place = numbered("Row {}", range(rows.start + 1, start + 1))
            reader.add([batch[name] for name in wanted], place, rows)
    reader.finish()


def _check_size(size: int, intake: Intake) -> None:
    intake.limits.check_unpacked(size, intake.packed_bytes)


def _decoded_bytes(cells: Cells) -> int:
    """Of text, which the metadata counts only once however many rows repeat it."""
    if not pa.types.is_dictionary(cells.type):
        return 0 if pa.types.is_primitive(cells.type) else int(cells.nbytes)
    if pa.types.is_primitive(cells.type.value_type):
        return 0
    return int(pc.sum(pc.binary_length(cells.dictionary).take(cells.indices)).as_py() or 0)


def _open(file: IO[bytes], schema: Any, intake: Intake) -> TableReader:
    def first_cells(at: int) -> Cells:
        if pa.types.is_nested(schema.types[at]):
            return pa.array(["a list"])
        batch = next(_batches(file, schema, [schema.names[at]], JUDGED_ROWS))
        batch.validate(full=True)
        return batch[0]

    sample = Sample(schema.names, len(schema), first_cells, "The Parquet file")
    # pandas stores the labels of a matrix's rows last, or only as a range if they are evenly spaced.
    step = 1
    match (schema.pandas_metadata or {}).get("index_columns"):
        case [str(name)] if name in schema.names:
            sample.labels, sample.is_index = schema.names.index(name), True
        case [{"start": int(start), "step": int(step)}]:
            sample.first_id = start
    reader = open_table(sample, intake)
    if isinstance(reader, MatrixReader) and not reader.has_ids and step != 1:
        raise InputError("The matrix's row labels are not in the Parquet file; save it with index=True.")
    if intake.kind != "items":
        time = reader.columns.get("time") if isinstance(reader, LongReader) else None
        for field in (schema.field(at) for at in reader.wanted if at != time):
            if len(schema.get_all_field_indices(field.name)) > 1:
                raise InputError(f"Several columns are named {shown(field.name)}; give each its own name.")
            if pa.types.is_nested(field.type):
                raise InputError(
                    f"The column {shown(field.name)} holds {shown(str(field.type))}, not one value a row."
                )
    return reader


def _batches(file: IO[bytes], schema: Any, names: list[str], size: int) -> Iterator[Any]:
    """Text stays dictionary-encoded until its length is checked, since one long value can fill many rows.

    Arrow cannot read delta encodings that way. Asking a damaged file for its encodings aborts the process.
    """
    done = 0
    flat = [name for name in names if not pa.types.is_nested(schema.field(name).type)]
    try:
        reader = pyarrow.parquet.ParquetFile(file, read_dictionary=flat, pre_buffer=False)
        for batch in reader.iter_batches(size, columns=names, use_threads=False):
            yield batch
            done += batch.num_rows
    except OSError as error:
        if "Not yet implemented" not in str(error):
            raise
        reader = pyarrow.parquet.ParquetFile(file, pre_buffer=False)
        for batch in reader.iter_batches(min(size, PLAIN_BATCH_ROWS), columns=names, use_threads=False):
            yield batch[done:]
            done = max(0, done - batch.num_rows)
