"""The columns that describe the groups, as the user names them."""

from typing import Annotated, Self

from pydantic import Field

from peersim.errors import ConfigError
from peersim.estimators import Estimator, Graham
from peersim.fitting.files import Dataset
from peersim.settings import Listed, Settings

_Names = Annotated[tuple[str, ...], Listed]


class Roles(Settings):
    group: Annotated[_Names, Field(min_length=1)]
    category: str | None = None
    size: str | None = None
    instrument: str | None = None
    cluster_by: _Names = ()

    def require_usable_by(self, estimator: Estimator) -> None:
        if self.size and not estimator.takes_true_sizes:
            raise ConfigError(
                f"'{estimator.method}' assumes that every member is in the data, so it cannot take"
                " true sizes. Leave out --size, or use cmle or graham."
            )
        if self.instrument and not isinstance(estimator, Graham):
            raise ConfigError(
                "--instrument is for graham only. GMM's are chosen with --instruments."
            )

    def split_for(self, data: Dataset) -> Self:
        """Take 'school,class' for two columns, unless one column has that name."""

        def split(names: tuple[str, ...]) -> tuple[str, ...]:
            lists = ([name] if data.find(name) else name.split(",") for name in names)
            return tuple(name.strip() for parts in lists for name in parts)

        columns = {"group": split(self.group), "cluster_by": split(self.cluster_by)}
        return self.model_copy(update=columns)
