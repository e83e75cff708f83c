"""The bodies of requests about hidden items and erasure."""

from typing import Annotated

from msgspec import Meta, Struct


class HiddenItems(Struct, forbid_unknown_fields=True):
    """Items that no list under the name shows. The model need not know them."""

    items: list[str | int]


class Erasure(Struct, forbid_unknown_fields=True):
    """With `dry_run`, nothing is deleted, and the answer says what would be."""

    users: Annotated[list[str | int], Meta(min_length=1, max_length=10_000)]
    dry_run: bool = False
