"""What the search found."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from solver.kernels.arrays import Array


@dataclass(frozen=True, eq=False)
class Report:
    """The campaigns in a set of ratings, and how suspect each user is."""

    @property
    def nbytes(self) -> int:
        """An estimate of the memory held or mapped."""
        return sum(array.nbytes for array in self.pack()[1].values())

    def pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return JSON fields and named arrays, which are part of the stored format."""
        raise NotImplementedError

    @classmethod
    def unpack(cls, fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        """Rebuild what `pack` returned, copying no large array."""
        raise NotImplementedError
