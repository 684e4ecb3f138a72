"""The columns that describe the groups, as the user names them."""

from typing import Annotated, Self

from pydantic import Field

from peersim.readers import Dataset
from peersim.settings import Listed, Settings

Names = Annotated[tuple[str, ...], Listed]


class Roles(Settings):
    group: Annotated[Names, Field(min_length=1)]
    category: str | None = None
    size: str | None = None
    instrument: str | None = None
    cluster_by: Names = ()

    def split_for(self, data: Dataset) -> Self:
        """Take 'school,class' for two columns, unless one column has that name."""
        columns = {"group": data.split(self.group), "cluster_by": data.split(self.cluster_by)}
        return self.model_copy(update=columns)
