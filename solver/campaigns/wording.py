"""Figures in the words of the evidence."""

import math
from datetime import UTC, datetime


def odds(log_chance: float) -> str:
    """Return a chance as a power of ten that is above it."""
    return f"below 1 in 10^{min(int(-log_chance / math.log(10)), 99)}"


def counted(count: int, noun: str) -> str:
    """Return, for example, '1 item' or '1,200 items'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def moment(seconds: float) -> str:
    """Return an epoch time to the minute."""
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M")
