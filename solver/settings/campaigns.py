"""What a caller may fix about the search for coordinated accounts."""

from typing import Literal

from pydantic import Field, StrictInt, StrictStr

from solver.settings.fields import Group

CampaignMode = Literal["discount", "report", "off"]


class CampaignSettings(Group):
    """Settings for campaigns."""

    campaigns: CampaignMode | None = Field(
        default=None, description="Discount coordinated accounts (the default), only report them, or neither."
    )
    trusted_users: tuple[StrictStr | StrictInt, ...] | None = Field(
        default=None, description="Ids of users who are never discounted."
    )
