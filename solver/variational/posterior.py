"""What a variational fit leaves beside its predictions: their uncertainty, and the beliefs behind them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from math import sqrt
from typing import Any, Self

import numpy as np

from rmfnl.solver.data.units import Units
from rmfnl.solver.kernels.arrays import Array, Doubles, Floats
from rmfnl.solver.settings.rating import ScalesName
from rmfnl.solver.variational.scales import Scales

# The columns of a table of uncertainties.
NOISE, SPREAD, UNIT = range(3)


def deviations_of(users: Doubles, items: Doubles) -> Doubles:
    """Return the deviation of each pair, given its rows of the two tables of uncertainties."""
    variances = users[:, NOISE] * items[:, NOISE] + users[:, SPREAD] + items[:, SPREAD]
    deviations: Doubles = np.sqrt(variances) * users[:, UNIT] * items[:, UNIT]
    return deviations


@dataclass(frozen=True, eq=False, repr=False)
class VariationalPosterior:
    """Beliefs are standardised, and laid out as in `solver.variational.side`. The names are stored.

    A prediction's variance is its user's and its item's NOISE multiplied, plus their SPREADs; its deviation
    is the root of that times both UNITs. The last row of either table is for an unknown id.

    `origins` holds the beliefs about an unknown user and item, from which a model's biases and factors are
    measured. `user_prior` holds 1 for each factor that a user is free in, and its prior precision.
    """

    scales_kind: ScalesName
    centre: float
    scale: float
    line_centres: Doubles
    line_spreads: Doubles
    user_uncertainties: Doubles
    item_uncertainties: Doubles
    origins: Doubles
    item_moments: Floats
    item_precisions: Floats
    user_precisions: Floats
    user_prior: Doubles
    user_loadings: Floats
    user_count_terms: Doubles
    count_range: Doubles

    @cached_property
    def scales(self) -> Scales:
        """The units of the fit."""
        return Scales(self.scales_kind, Units(self.centre, self.scale), self.line_centres, self.line_spreads)

    @cached_property
    def typical_user_precision(self) -> float:
        """The level towards which a user's 1 / noise² is drawn."""
        return float(self.user_precisions.mean(dtype=np.float64))

    def deviations(self, user_numbers: Array, item_numbers: Array) -> Doubles:
        """Return the expected error of each pair's prediction, in the ratings' units; -1 is an unknown id."""
        return deviations_of(self.user_uncertainties[user_numbers], self.item_uncertainties[item_numbers])

    def deviation(self, user_number: int, item_number: int) -> float:
        """Like `deviations` for one pair, at a tenth of its cost."""
        user = self.user_uncertainties[user_number].tolist()
        item = self.item_uncertainties[item_number].tolist()
        deviation: float = (
            sqrt(user[NOISE] * item[NOISE] + user[SPREAD] + item[SPREAD]) * user[UNIT] * item[UNIT]
        )
        return deviation

    @property
    def nbytes(self) -> int:
        """The memory held or mapped."""
        return sum(array.nbytes for array in self.pack()[1].values())

    def pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return JSON fields and named arrays."""
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: part for name, part in parts.items() if isinstance(part, np.ndarray)}
        return {name: part for name, part in parts.items() if name not in arrays}, arrays

    @classmethod
    def unpack(cls, fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        """Rebuild what `pack` returned, copying nothing."""
        parts: dict[str, Any] = {**fields, **arrays}
        return cls(**parts)
