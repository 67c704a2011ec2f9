"""The rows that each gauged station contributes to the region, and batches drawn from them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sistercube.cube.folds import number_years
from sistercube.cube.seeds import key
from sistercube.error_models.pooled import Station
from sistercube.error_models.protocol import Sample, State
from sistercube.error_models.regional import inputs
from sistercube.error_models.regional.networks import MEMBERS, Batch

#: The region learns from about so many rows, however many stations share them.
_POOL_ROWS = 640_000
_FEWEST_ROWS, _MOST_ROWS = 200, 4000
#: The last row counts so many times as much as the first, since rivers change.
_RECENCY = 3.0
_NOISE_ROWS = 4096


@dataclass(frozen=True)
class Rows:
    """One station's rows, drawn more often where errors are large or recent.

    ``response`` is the error over its size, and ``weight`` undoes the uneven draw. ``key`` stands
    for the label, so that nothing depends on the order of the stations. ``flow_ratio`` is the
    observations' mean over the sister's.
    """

    label: str
    key: float
    flow_ratio: float
    attributes: np.ndarray
    values: np.ndarray
    response: np.ndarray
    weight: np.ndarray
    year_fold: np.ndarray


def station_key(station: Station) -> float:
    """A number in [0, 1) that depends on the station's label alone."""
    return key("regional", station.label) / 2**63


def year_folds_of_region(year: np.ndarray) -> np.ndarray:
    """Each row's fold. A year is in the same one at every station, since neighbours err together.

    A record with a fold to spare is cut into blocks instead.
    """
    if number_years(year).max() + 1 >= MEMBERS and len(np.unique(year % MEMBERS)) == MEMBERS:
        return year % MEMBERS
    return np.arange(len(year)) * MEMBERS // len(year)


def row_importance(size: np.ndarray) -> np.ndarray:
    """How much each row counts. Scores are in flow, where the errors of floods weigh most."""
    return size * _RECENCY ** np.linspace(0, 1, len(size))


def draw_rows(importance: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Positions in random order, each as often as its importance asks."""
    passed = np.cumsum(importance)
    return rng.permutation(np.searchsorted(passed, (np.arange(count) + 0.5) / count * passed[-1]))


def contribute_rows(sample: Sample, station: Station) -> Rows:
    """A sample of a gauged station's rows."""
    predictors, error, year = sample.rows()
    scaled = inputs.scale_rows(predictors, sample.design, station.attributes)
    importance = row_importance(scaled.size)
    count = min(max(_POOL_ROWS // station.pool_size, _FEWEST_ROWS), _MOST_ROWS, 2 * len(error))
    drawn = draw_rows(importance, count, np.random.default_rng(sample.seed))
    weight = 1 / importance[drawn]
    observed, simulated = (
        np.mean(root**2) for root in (predictors[:, 0] - error, predictors[:, 0])
    )
    return Rows(
        station.label,
        station_key(station),
        observed / simulated if observed and simulated else 1.0,
        station.attributes,
        scaled.values[drawn].astype("float32"),
        (error / scaled.size)[drawn].astype("float32"),
        (weight / weight.sum()).astype("float32"),
        year_folds_of_region(year)[drawn].astype("int8"),
    )


class Pool:
    """All the stations' rows as the networks' inputs. ``state`` standardises new rows alike."""

    def __init__(self, stations: Sequence[Rows]) -> None:
        self.stations = sorted(stations, key=lambda rows: rows.key)
        attributes = np.array([rows.attributes for rows in self.stations])
        learnt = inputs.learn_standardisation([rows.values for rows in self.stations], attributes)
        unit = 1.5 * float(np.median([np.median(np.abs(rows.response)) for rows in self.stations]))
        self.state: State = {**learnt, "unit": unit or 1.0}
        self.starts = np.cumsum([0, *(len(rows.response) for rows in self.stations)])
        self.response = np.concatenate([r.response for r in self.stations]) / self.state["unit"]
        width = len(learnt["centre"]) + attributes.shape[1] + 1
        self.inputs = np.empty((len(self.response), width), "float32")
        for rows, own in zip(self.stations, self.spans(), strict=True):
            self.inputs[own] = inputs.network_inputs(learnt, rows.values, rows.attributes)

    def spans(self) -> list[slice]:
        """Where each station's rows lie."""
        return [slice(a, b) for a, b in zip(self.starts[:-1], self.starts[1:], strict=True)]

    def draw_batches(
        self,
        fold: np.ndarray,
        share: np.ndarray,
        shape: tuple[int, int, int],
        noise: float,
        rng: np.random.Generator,
    ) -> Iterator[Batch]:
        """Batches of ``shape`` (step, group, row), in which no member sees its ``fold`` of rows.

        Stations are drawn by their ``share``. Their attributes get ``noise``, in standard
        deviations, so that the networks cannot tell a station by them.
        """
        steps, groups, rows = shape
        kept = [np.flatnonzero(fold != member) for member in range(MEMBERS)]
        bounds = np.array([np.searchsorted(own, self.starts) for own in kept])
        counts = np.diff(bounds)
        firsts = bounds[:, :-1] + np.cumsum([0, *map(len, kept[:-1])])[:, None]
        positions, members = np.concatenate(kept), np.arange(MEMBERS)[:, None]
        drawn = np.array([draw_rows(share * (n > 0), steps * groups, rng) for n in counts])
        count = len(self.stations[0].attributes)
        jitter = rng.normal(0, noise, (_NOISE_ROWS, count)).astype("float32")
        for station in np.split(drawn, steps, axis=1):
            within = rng.integers(counts[members, station][..., None], size=(MEMBERS, groups, rows))
            chosen = positions[firsts[members, station][..., None] + within]
            values = self.inputs[chosen]
            values[..., -1 - count : -1] += jitter[rng.integers(_NOISE_ROWS, size=chosen.shape)]
            yield Batch(values, self.response[chosen], station)
