"""What a caller may fix about the model of what people choose."""

from pydantic import Field

from solver.settings.fields import Group


class RelevanceSettings(Group):
    """Settings for lists by relevance."""

    relevance: bool | None = Field(
        default=None, description="Fit the model behind by=relevance; true by default for method rmfnl."
    )
