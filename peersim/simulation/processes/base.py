"""What the engine asks of a data-generating process."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import pandas as pd
from pydantic import PrivateAttr

from peersim.estimators import Estimator
from peersim.model.blocks import Blocks
from peersim.model.numerics.compiled import Floats
from peersim.simulation.process_keys import ProcessKeys
from peersim.simulation.processes.noise import Noise
from peersim.simulation.processes.records import Shape, TrueModel
from peersim.simulation.processes.streams import Streams
from peersim.simulation.processes.views import Viewer


class Process(ProcessKeys):
    """Draws samples, and knows their true parameters. Its fields are keys of an experiment.

    A subclass writes the six abstract members, and `takes` if experiments can name it.
    """

    viewer_class: ClassVar[type[Viewer]] = Viewer  # or a subclass that needs no frames
    _viewers: dict[str, Viewer] = PrivateAttr(default_factory=dict)  # Copies share them.

    @property
    @abstractmethod
    def shape(self) -> Shape: ...

    @property
    @abstractmethod
    def true_model(self) -> TrueModel: ...

    @abstractmethod
    def draw(self, streams: Streams, groups: int) -> Any:
        """Draw a batch of samples, in whatever form `frame` and the viewer take."""

    @abstractmethod
    def frame(self, batch: Any, index: int) -> pd.DataFrame:
        """One sample of a batch, as a researcher would have it."""

    @abstractmethod
    def truth(self) -> dict[str, float]:
        """The true values, by the parameters' names."""

    @abstractmethod
    def describe(self) -> str:
        """One sentence, for the notes of a table."""

    @classmethod
    def takes(cls, keys: Mapping[str, Any]) -> bool:
        """Whether an experiment with these keys means this process."""
        return False

    # A subclass may override these five.

    @property
    def idle_keys(self) -> tuple[str, ...]:
        """The keys that only name true values, and have no bearing on what is drawn."""
        return ()

    def warnings(self) -> Iterator[str]:
        """Yield the warnings to give before a run."""
        return self.noise.warnings()

    def used_by(self, formulas: Sequence[str], *, gives_frames: bool) -> Self:
        """The process, told of its estimators' own formulas, and whether anyone gets its frames."""
        return self

    def expected_blocks(self, estimator: Estimator) -> tuple[Blocks, Floats] | None:
        """One group's expected likelihood and its δ (1, P), if they are known without trials."""
        return None

    @property
    def data_file(self) -> Path | None:
        return None

    # These two serve every process as they are.

    @property
    def noise(self) -> Noise:
        return Noise(self.group_effect, self.error, self.shape)

    def viewer(self, estimator: Estimator) -> Viewer:
        key = estimator.model_dump_json()
        if key not in self._viewers:
            self._viewers[key] = self.viewer_class(self, estimator)
        return self._viewers[key]
