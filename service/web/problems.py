"""The former name of `refusals`, until the last import of it has moved."""

from service.web.refusals import RETRY_SECONDS, Busy, Stalled, document, install, status_of
from service.web.refusals import refusal as problem
from service.web.validation import explain

__all__ = ["RETRY_SECONDS", "Busy", "Stalled", "document", "explain", "install", "problem", "status_of"]
