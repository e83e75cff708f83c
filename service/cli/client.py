"""The few calls that the command line and the demo make to a service."""

import json
import secrets
import time
from collections.abc import Callable, Mapping
from typing import IO, Any, Self
from urllib.parse import quote

import httpx

from solver import RmfnlError
from worker.records import Job

# How long a service that has answered before may be down or busy. Its jobs survive a restart.
PATIENCE_SECONDS = 120
WORTH_RETRYING = (429, 502, 503, 504)


class ServiceError(RmfnlError):
    """The service refused a request, or cannot be reached."""


class Client:
    def __init__(self, url: str, key: str | None = None) -> None:
        try:
            address = httpx.URL(url if "://" in url else f"http://{url}")
        except httpx.InvalidURL as error:
            raise ServiceError(f"The service's URL is not valid: {error}.") from None
        if key and not (key.isascii() and key.isprintable() and " " not in key):
            raise ServiceError("The API key must be printable ASCII with no spaces.")
        self._http = httpx.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {key}"} if key else {},
            # The answer to an upload comes only once the whole file has been read.
            timeout=httpx.Timeout(900, connect=10),
            trust_env=address.host not in ("127.0.0.1", "localhost", "::1"),  # No proxy reaches these.
        )
        self._has_answered = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._http.close()

    def check_access(self) -> None:
        """Fail now, and not after a long upload, if the key may not submit."""
        if not self.call("GET", "/access")["can_write"]:
            raise ServiceError("This key may only read; submitting needs the service's RMFNL_API_KEY.")

    def submit(self, files: Mapping[str, IO[bytes]], settings: Mapping[str, Any], name: str | None) -> Job:
        reply = self.call(
            "POST",
            "/jobs",
            files={field: (field, file) for field, file in files.items()},
            data={"settings": json.dumps(settings), "name": name or ""},
            headers={"Idempotency-Key": secrets.token_hex(16)},  # So that a retry makes no second job.
        )
        return Job.model_validate(reply)

    def wait(self, job: Job, on_change: Callable[[Job], None] = lambda _: None) -> Job:
        """Follow a job to its end, which must be success."""
        while not job.finished:
            on_change(job)
            job = Job.model_validate(self.call("GET", f"/jobs/{job.id}", params={"wait": 0.25}))
        if job.status != "succeeded":
            raise ServiceError(f"Job {job.id} " + (f"failed. {job.error}" if job.error else "was canceled."))
        return job

    def cancel(self, job: Job) -> None:
        self._has_answered = False  # Somebody who is leaving will not wait out a restart.
        self.call("POST", f"/jobs/{job.id}/cancel")

    def publish(self, job: Job, name: str) -> None:
        self.call("PUT", f"/models/{quote(name, safe='')}", json={"job": job.id})

    def factors(self, job: Job) -> bytes:
        return self._send("GET", f"/jobs/{job.id}/factors", params={"format": "npz"}).content

    def call(self, method: str, path: str, **request: Any) -> Any:
        try:
            return self._send(method, path, **request).json()
        except ValueError:
            raise ServiceError(f"{self._address} did not answer in JSON; is it an rmfnl service?") from None

    @property
    def _address(self) -> httpx.URL:
        return self._http.base_url.copy_with(userinfo=b"")

    def _send(self, method: str, path: str, **request: Any) -> httpx.Response:
        deadline = None
        while True:
            try:
                reply = self._http.request(method, path, **request)
            except httpx.HTTPError as error:
                problem, may_pass = f"Cannot reach {self._address}: {str(error).rstrip('.')}.", True
            else:
                if reply.is_success:
                    self._has_answered = True
                    return reply
                problem, may_pass = self._problem(reply), reply.status_code in WORTH_RETRYING
            deadline = deadline or time.monotonic() + PATIENCE_SECONDS
            if not (may_pass and self._has_answered and time.monotonic() < deadline):
                raise ServiceError(problem)
            time.sleep(2)

    def _problem(self, reply: httpx.Response) -> str:
        if reply.status_code == 401:
            return "The service wants its API key; give it in RMFNL_API_KEY or with --api-key."
        if reply.headers.get("content-type") == "application/problem+json":
            return str(reply.json()["detail"])
        return f"{self._address} answered {reply.status_code} {reply.reason_phrase}."
