"""One attempt at one job, in the process that RQ forks for it and calls the work-horse."""

import logging
import os
import sys
import time
from collections.abc import Callable
from typing import TypeVar

import solver
from solver import packing
from solver.kernels.threads import available_threads
from worker.config import Config
from worker.errors import DamagedFile, NotFound, StorageFull, Unavailable
from worker.jobs import Jobs, Trace, solver_settings
from worker.ledger import data_key, output_key
from worker.logs import configure_logging
from worker.records import HoldoutScore, Progress, Quality, Record, Result, TracePoint
from worker.storage import formats
from worker.system import cpu_quota

log = logging.getLogger(__name__)
Value = TypeVar("Value")

_STORAGE_PATIENCE_SECONDS = 300
_REDIS_PAUSE_SECONDS = 5


def thread_count(config: Config) -> int:
    return config.threads or min(available_threads(), cpu_quota() or sys.maxsize)


def run(job_id: str, number: int) -> None:
    """The function on the queue. The worker adds the attempt's number once it has claimed the job."""
    if sys.platform == "darwin":  # Its system libraries cannot be used between a fork and an exec.
        os.execv(sys.executable, [sys.executable, "-P", "-m", __name__, job_id, str(number)])
    _attempt(job_id, number)


def _attempt(job_id: str, number: int) -> None:
    jobs = Jobs(Config())  # Connections must not be shared with the parent.
    record = _patiently(lambda: jobs.ledger.find(job_id))
    if record and record.is_running(number):
        Attempt(jobs, record).run()


def _patiently(step: Callable[[], Value]) -> Value:
    """Wait out a storage outage rather than throw a fit away."""
    deadline = time.monotonic() + _STORAGE_PATIENCE_SECONDS
    while True:
        try:
            return step()
        except Unavailable as error:
            if isinstance(error, StorageFull) or time.monotonic() > deadline:
                raise
            time.sleep(1)


class Attempt:
    def __init__(self, jobs: Jobs, record: Record) -> None:
        self._jobs = jobs
        self._record = record
        self._job = record.job
        self._warnings = list(record.job.warnings)
        # What the solver does not report. A name given as the warm start may move, so record the id.
        self._settings = record.job.settings | (
            {"warm_start": record.warm_start} if record.warm_start else {}
        )
        self._points: list[TracePoint] = []
        self._quiet_until = 0.0

    def run(self) -> None:
        try:
            self._publish(self._fit())
            return
        except solver.RmfnlError as error:
            reason = str(error)
        except MemoryError:
            reason = "The fit ran out of memory: lower the rank or give the worker more."
        except Exception as error:
            log.exception("The fit failed unexpectedly", extra={"job": self._job.id})
            reason = (
                f"The fit failed unexpectedly ({type(error).__name__}); the worker's log has the details."
            )
        _patiently(lambda: self._jobs.ledger.finish(self._job, "failed", error=reason))

    def _fit(self) -> solver.Fit:
        return solver.fit(
            packing.unpack_ratings(*self._read("ratings")),
            solver_settings(self._job.settings),
            holdout=packing.unpack_holdout(*self._read("holdout")) if self._record.has_holdout else None,
            warm_start=self._warm_start(),
            on_progress=self._report,
            threads=thread_count(self._jobs.config),
        )

    def _read(self, name: str) -> formats.Packed:
        return _patiently(lambda: formats.read_arrays(self._jobs.store, data_key(self._job.id, name)))

    def _warm_start(self) -> solver.Model | None:
        source = self._record.warm_start
        try:
            return _patiently(lambda: self._jobs.load_model(source)) if source else None
        except (NotFound, DamagedFile) as error:
            del self._settings["warm_start"]
            self._warnings.append(f"The fit started cold, because the warm start is gone. {error}")
            return None

    def _report(self, point: solver.TracePoint) -> None:
        self._points.append(TracePoint.model_validate(point, from_attributes=True))
        if time.monotonic() >= self._quiet_until:
            try:
                self._jobs.broker.publish_trace(self._job, self._points)
            except Unavailable:  # Waiting for it at every iteration would slow the fit.
                self._quiet_until = time.monotonic() + _REDIS_PAUSE_SECONDS

    def _publish(self, fit: solver.Fit) -> None:
        """The model counts only once the record says so, and that is the last write."""
        store, job = self._jobs.store, self._job
        trace = Trace(points=[TracePoint.model_validate(point, from_attributes=True) for point in fit.trace])
        outcome = {
            "result": self._result(fit),
            "progress": Progress(**trace.points[-1].model_dump()) if trace.points else None,
            "warnings": list(dict.fromkeys([*self._warnings, *fit.warnings])),
        }
        _patiently(lambda: formats.write_arrays(store, output_key(job, "model"), packing.pack(fit.model)))
        _patiently(lambda: formats.create(store, output_key(job, "trace"), trace))
        _patiently(lambda: self._jobs.ledger.finish(job, "succeeded", **outcome))

    def _result(self, fit: solver.Fit) -> Result:
        return Result(
            settings=self._settings | fit.settings.given(),
            iterations=fit.iterations,
            objective=fit.objective,
            stop_reason=fit.stop_reason,
            fit_seconds=fit.seconds,
            holdout=fit.holdout and HoldoutScore.model_validate(fit.holdout, from_attributes=True),
            quality=Quality.model_validate(fit.quality, from_attributes=True) if fit.quality else None,
        )


if __name__ == "__main__":
    configure_logging(Config())
    _attempt(sys.argv[1], int(sys.argv[2]))
