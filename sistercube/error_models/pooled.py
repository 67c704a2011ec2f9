"""Error models that learn across stations, and then predict for each place on its own."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from sistercube.cube.names import STATION
from sistercube.cube.problems import Output
from sistercube.error_models.protocol import Design, ErrorModel, Sample, State


@dataclass(frozen=True)
class Station:
    """A station in training, of a pool with ``pool_size`` gauges. See `Design.attributes`."""

    label: str
    attributes: np.ndarray
    pool_size: int


@dataclass(frozen=True)
class Score:
    """What describes a score that training gives each station, over `level`."""

    long_name: str
    in_data_units: bool


class PooledModel(ErrorModel):
    """Trained in three stages: `contribute` at each station, `train_across`, and `train_own`.

    Only the middle stage sees all stations, and only their contributions. A station without
    observations takes part with errors that are all NaN. A place that the fit has never seen, such
    as a cell of a grid, is predicted with a blank own state.

    `layout` declares each station's own state, and `shared_layout` that of all. With ``update``,
    the model itself gets its `error_predictors` and, as the last predictor, `OVERDUE`.

    Attributes
    ----------
    flags
        The booleans that `localise` gives for each place, with their descriptions. They become
        variables of the prediction.
    scores
        The parts of each station's own state that are scores, and not needed to predict.
    """

    learns_across = (STATION,)
    variants = ("mean",)
    costly = True
    flags: ClassVar[Mapping[str, str]] = {}
    scores: ClassVar[Mapping[str, Score]] = {}

    def attributes(
        self, sisters: xr.DataArray, covariates: Mapping[str, Any], names: Sequence[str] | None
    ) -> Mapping[str, xr.DataArray]:
        """Numbers that describe each place, over the problem dimensions. They may be lazy.

        It is given all the steps of the input. In `fit`, ``names`` is the user's choice, or None.
        In `predict` it is the names that this returned then.
        """
        return {}

    def layout(self, design: Design) -> Mapping[str, Output]:
        return {}

    @abstractmethod
    def shared_layout(self, design: Design) -> Mapping[str, Output]:
        """The names, dimensions and types of what `train_across` learns."""

    def contribute(self, sample: Sample, station: Station) -> Any:
        """What `train_across` needs of one station. Thin it by the pool's size to bound memory."""
        return sample, station

    @abstractmethod
    def train_across(self, contributions: Sequence[Any], design: Design, seed: int) -> State:
        """Learn the shared state from the stations that have not failed."""

    def train_own(self, shared: State, sample: Sample, station: Station) -> State:
        """Learn a station's own state, on top of the shared one. What is left out stays blank."""
        return {}

    def localise(self, state: State, attributes: np.ndarray, design: Design) -> State:
        """The state that `predict` gets for one place, and its `flags`, from shared and own."""
        return state

    def train(self, sample: Sample) -> State:
        """Both states, for a pool of this one station without attributes."""
        station = Station("", np.empty(0), 1)
        shared = self.train_across([self.contribute(sample, station)], sample.design, sample.seed)
        return {**shared, **self.train_own(shared, sample, station)}
