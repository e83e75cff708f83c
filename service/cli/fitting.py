"""What `rmfnl fit` does: in this process, or through a service."""

import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

import solver
from service.cli.client import Client, ServiceError
from service.cli.display import Display, summary
from service.reading.options import ReadLimits, ReadOptions
from service.serving.exports import factors_npz
from service.submitting.settings import Wishes
from solver import InputError, RmfnlError
from worker.jobs import solver_settings
from worker.records import Data, HoldoutScore, Job, Result, now


@dataclass(frozen=True)
class Order:
    """The flags that are not settings."""

    ratings: Path
    holdout: Path | None
    out: Path | None
    url: str | None
    api_key: str | None
    name: str | None
    publish: str | None


class _Limits(BaseSettings, ReadLimits):
    """The reader's limits, from the same RMFNL_* variables as in a service."""

    model_config = SettingsConfigDict(env_prefix="RMFNL_", env_ignore_empty=True)


def run(order: Order, settings: Mapping[str, str], *, as_json: bool) -> None:
    wishes = Wishes().add(order.name, {}).add_text(settings.items())
    try:
        with ExitStack() as stack:
            given = {"ratings": order.ratings, "holdout": order.holdout}
            files = {field: stack.enter_context(_on_disk(path)) for field, path in given.items() if path}
            if order.out:
                _check_target(order.out, files.values())
            display = stack.enter_context(Display())
            job = (_fit_there if order.url else _fit_here)(order, files, wishes, display)
    except OSError as error:
        raise RmfnlError(f"{error.filename or 'Reading or writing a file'}: {error.strerror}.") from None
    print(job.model_dump_json(indent=2) if as_json else summary(job, order.out, order.publish))


def _fit_there(order: Order, files: Mapping[str, Path], wishes: Wishes, display: Display) -> Job:
    with Client(order.url or "", order.api_key) as client:
        client.check_access()
        with ExitStack() as stack:
            sending = {field: stack.enter_context(display.sending(path)) for field, path in files.items()}
            job = client.submit(sending, wishes.settings, wishes.name)
        try:
            job = client.wait(job, display.follow)
        except KeyboardInterrupt:
            client.cancel(job)
            display.say(f"Canceled job {job.id}.")
            raise
        display.warn(job.warnings)
        if order.out:
            _save([client.factors(job)], order.out)
        if order.publish:
            try:
                client.publish(job, order.publish)
            except ServiceError as error:
                raise ServiceError(f"Job {job.id} succeeded but was not published. {error}") from None
    return job


def _fit_here(order: Order, files: Mapping[str, Path], wishes: Wishes, display: Display) -> Job:
    from service.reading.upload import read_upload  # Submitting to a service needs no pyarrow.

    created_at = now()
    _refuse_without_service(order, wishes)
    display.show("Reading")
    options = ReadOptions.model_validate(wishes.settings)
    upload = read_upload(files["ratings"], options, _limits(), holdout=files.get("holdout"))
    _refuse_without_service(order, wishes.add(upload.name, upload.settings))
    display.warn(upload.warnings)
    display.show("Starting (the first fit after installing compiles the solver)")
    started_at, ratings = now(), upload.ratings
    fit = solver.fit(
        ratings, solver_settings(wishes.settings), holdout=upload.holdout, on_progress=display.step
    )
    display.warn(fit.warnings)
    if order.out:
        _save(factors_npz(fit.model), order.out)
    sizes = {"ratings": len(ratings), "users": len(ratings.users), "items": len(ratings.items)}
    return Job(
        id="",
        name=wishes.name,
        status="succeeded",
        attempt=1,
        created_at=created_at,
        started_at=started_at,
        finished_at=now(),
        data=Data(**sizes, duplicates=ratings.duplicates, skipped=upload.skipped, reading=upload.reading),
        settings=wishes.settings,
        warnings=upload.warnings + fit.warnings,
        error=None,
        result=_result(fit, wishes.settings),
    )


def _limits() -> ReadLimits:
    try:
        return _Limits()
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"RMFNL_{str(problem['loc'][0]).upper()}: {problem['msg']}.") from None


def _result(fit: solver.Fit, given: dict[str, Any]) -> Result:
    return Result(
        settings=given | fit.settings.given(),
        iterations=fit.iterations,
        objective=fit.objective,
        stop_reason=fit.stop_reason,
        fit_seconds=fit.seconds,
        holdout=fit.holdout and HoldoutScore(**fit.holdout._asdict()),
    )


def _refuse_without_service(order: Order, wishes: Wishes) -> None:
    if order.publish or wishes.settings.get("warm_start"):
        raise InputError("--warm-start and --publish refer to the jobs of a service, so they need --url.")


@contextmanager
def _on_disk(path: Path) -> Iterator[Path]:
    """The path itself, or a copy of what a pipe delivers."""
    if str(path) != "-" and path.is_file():
        yield path
        return
    with (
        tempfile.NamedTemporaryFile() as copy,
        sys.stdin.buffer if str(path) == "-" else path.open("rb") as pipe,
    ):
        shutil.copyfileobj(pipe, copy)
        copy.flush()
        yield Path(copy.name)


def _check_target(out: Path, inputs: Iterable[Path]) -> None:
    """Fail before the fit, and not after it."""
    if out.exists() and (not out.is_file() or any(map(out.samefile, inputs))):
        raise InputError(f"--out must not be an input, a directory or a device, as {out} is.")
    try:
        tempfile.TemporaryFile(dir=out.resolve().parent).close()
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error.strerror}.") from None


def _save(pieces: Iterable[bytes], out: Path) -> None:
    """An earlier model stays whole until the new one is."""
    out = out.resolve()
    with tempfile.TemporaryDirectory(dir=out.parent, prefix=".rmfnl-") as folder:
        with (draft := Path(folder, out.name)).open("wb") as file:
            file.writelines(pieces)
        draft.replace(out)
