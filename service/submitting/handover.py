"""An upload read in another process, and handed to the API as JSON and files that are ready to store."""

import gc
import json
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from rmfnl.reading import upload as reading
from rmfnl.reading.options import ReadContext, ReadLimits, ReadOptions, TooLarge
from rmfnl.reading.result import Start, Unreadable, Upload
from rmfnl.request.uploads import Files, read_here
from rmfnl.service.submitting import isolation
from rmfnl.solver import InputError, packing
from rmfnl.solver.data.changes import Removal
from rmfnl.solver.data.items import describe
from rmfnl.worker.storage import formats

_UNPACKERS = {"ratings": packing.unpack_ratings, "holdout": packing.unpack_holdout}


def task(files: Files, options: ReadOptions, limits: ReadLimits, allow_empty: bool) -> dict[str, Any]:
    """The arguments of `read_here` as JSON. `limits` may be a whole configuration, whose keys stay here."""
    return {
        "files": [path and str(path) for path in files],
        "options": options.model_dump(mode="json", exclude_unset=True),
        "limits": limits.model_dump(mode="json", include=set(ReadLimits.model_fields)),
        "allow_empty": allow_empty,
    }


def outcome(answer: dict[str, Any], files: Files) -> Upload:
    """Return the upload that the other process read, or raise what it met."""
    if "refusal" in answer:
        raise (
            TooLarge(answer["refusal"])
            if answer["too_large"]
            else Unreadable(answer["refusal"], answer["source"])
        )
    if "errno" in answer:
        raise OSError(answer["errno"], answer["reason"])
    return _load(files.directory / answer["folder"])


def _work(task: dict[str, Any]) -> dict[str, Any]:
    files = Files(*(path and Path(path) for path in task["files"]))
    options, limits = ReadContext(**task["options"]), ReadLimits(**task["limits"])
    try:
        upload = read_here(files, options, limits, task["allow_empty"])
        # A folder for each reading, since an earlier one may still be mapped.
        folder = Path(tempfile.mkdtemp(dir=files.directory))
        _dump(upload, folder)
    except InputError as error:
        source = error.source if isinstance(error, Unreadable) else None
        return {"refusal": str(error), "too_large": isinstance(error, TooLarge), "source": source}
    except OSError as error:
        return {"errno": error.errno, "reason": error.strerror}
    return {"folder": folder.name}


def _dump(upload: Upload, folder: Path) -> None:
    fields: dict[str, Any] = vars(upload) | {
        "items": [(item, *description) for item, description in upload.items.items()],
        "later_dropped": upload.ratings.later_dropped if upload.ratings else 0,
    }
    for name in _UNPACKERS:
        if (cells := fields.pop(name)) is not None:
            with (folder / name).open("wb") as file:
                formats.dump_arrays(file, packing.pack(cells))
    (folder / "upload").write_text(json.dumps(fields))


def _load(folder: Path) -> Upload:
    """The arrays are mapped, so that the API's own memory does not grow with the upload."""
    fields = json.loads((folder / "upload").read_text()) | dict.fromkeys(_UNPACKERS)
    names = [name for name in _UNPACKERS if (folder / name).exists()]
    for name in names:
        with (folder / name).open("rb") as file:
            fields[name] = _UNPACKERS[name](*formats.load_arrays(file, name, is_fresh=True))
    if later_dropped := fields.pop("later_dropped"):
        fields["ratings"] = replace(fields["ratings"], later_dropped=later_dropped)
    fields["written"] = {fields[name]: folder / name for name in names}
    if fields["remove"]:
        users, items, pairs = fields["remove"]
        fields["remove"] = Removal(users, items, [(user, item) for user, item in pairs])
    fields["start"] = fields["start"] and Start(*fields["start"])
    return Upload(**fields | {"items": describe(fields["items"])})


if __name__ == "__main__":
    reading.warm_up()
    gc.freeze()  # Else each task's first collection would copy all the pages that it shares.
    isolation.serve(_work)
