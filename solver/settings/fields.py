"""What every group of settings shares."""

from typing import Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value


NUMERIC = BeforeValidator(_not_boolean)


class Group(BaseModel):
    """Optional settings: None means that the caller left the choice to us."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def given(self) -> dict[str, Any]:
        """Return the settings that have a value."""
        return self.model_dump(exclude_none=True)

    def filled(self, **defaults: Any) -> Self:
        """Return a copy in which the settings that have no value take these."""
        return self.model_copy(update=defaults | self.given())
