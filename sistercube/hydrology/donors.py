"""Sisters for a river without a gauge, from the parameters of similar gauged rivers.

No single donor is right, and it cannot be known which is best. Several donors' parameter sets make
a crowd across space, as the sets of one posterior do at one river.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.cells import as_texts
from sistercube.cube.names import SISTER, STATION, describe, problem_dims
from sistercube.cube.places import geographic_names, on_sphere, position_names
from sistercube.cube.problems import Output, map_problems
from sistercube.errors import InputError, Status
from sistercube.hydrology.models.definition import Definition
from sistercube.hydrology.record import model_inputs

N_DONORS = 5
#: The coordinate of parameters that lists a place's donors. It is empty where they are its own.
DONORS = "donors"


@dataclass(frozen=True)
class Donors:
    """Calibrated stations that lend their ``parameters``, and what tells which are alike.

    Likeness counts three distances equally: on the map, in the attributes, and in the climate.
    ``traits`` holds the stations' (station, trait) for each of the three.
    """

    model: Definition
    parameters: xr.Dataset
    geographic: bool
    position_names: tuple[str, ...]
    attribute_names: tuple[str, ...]
    traits: Mapping[str, np.ndarray]

    @classmethod
    def of(
        cls,
        model: Definition,
        parameters: xr.Dataset,
        record: xr.Dataset,
        attributes: Sequence[str],
    ) -> "Donors":
        """From stations' parameters and their record, whose coordinates hold the ``attributes``."""
        if record.sizes[STATION] < 2:
            raise InputError(
                f"too few gauges to take parameters from: {record.sizes[STATION]} could be "
                "calibrated. Add stations with observations in the calibrate period",
                Status.TOO_FEW_OBSERVATIONS,
            )
        axes, degrees = position_names(record), geographic_names(record)
        position = degrees or axes
        others = tuple(name for name in attributes if name not in (*position, *axes))
        sizes = {"position": len(position), "attributes": len(others), "climate": len(model.inputs)}
        found = map_problems(
            _traits,
            _place_inputs(model, record, position, others),
            {kind: Output({f"{kind} trait": size}) for kind, size in sizes.items()},
            problems=[STATION],
        ).compute()
        traits = {kind: found[kind].values.T for kind in sizes}
        # What calibration inherited from the record describes the donor, and is not lent.
        inherited = {*record.coords, DONORS} - {STATION, SISTER}
        own = parameters.drop_vars(inherited, errors="ignore").compute().transpose(STATION, ...)
        return cls(model, own, degrees is not None, position, others, traits)

    def lend(
        self,
        record: xr.Dataset,
        labels: xr.DataArray,
        steps: xr.DataArray | None,
        *,
        own: bool = True,
    ) -> xr.Dataset:
        """Parameters for each place of a record, lazy if that is.

        A place whose label is a donor's keeps its ``own`` parameters, or else borrows from the
        others as if it had no gauge. The model's constants are measured on each place's own
        forcing, at the ``steps`` of calibration if there are any.
        """
        described = {
            n: v for n, v in self.parameters.variables.items() if n not in (STATION, SISTER)
        }
        outputs = {
            str(name): _output(variable) for name, variable in described.items() if name != "status"
        }
        given = _place_inputs(self.model, record, self.position_names, self.attribute_names)
        lent = map_problems(
            partial(self._lend_to, own=own),
            {**given, "label": labels, "steps": steps},
            outputs | {DONORS: Output(dtype=object, fill="")},
            problems=problem_dims(record),
            coords={SISTER: self.parameters[SISTER].variable},
        )
        for name, variable in described.items():
            lent.variables[name].attrs = dict(variable.attrs)
        lent.variables[DONORS].attrs = describe("stations whose parameters the sisters have")
        lent = lent.set_coords([name for name in lent if name not in self.parameters.data_vars])
        labelled = {dim: record[dim].variable for dim in lent.dims if dim in record.indexes}
        labelled.pop(SISTER, None)
        return lent.assign_coords(labelled).assign_attrs(self.parameters.attrs)

    def _lend_to(
        self, label: str, steps: np.ndarray | None, own: bool, **place: Any
    ) -> dict[str, Any]:
        labels, variables = as_texts(self.parameters[STATION]), self.parameters.variables
        itself = labels == str(label)
        if own and itself.any():
            names = variables.keys() - {STATION, SISTER}
            return {str(name): variables[name].values[itself].tolist()[0] for name in names}
        forcing = np.column_stack(list(place["inputs"].values())).astype(float)
        whole = np.isfinite(forcing).all(axis=1)
        if not whole.any():
            raise InputError("the place has no forcing", Status.NO_DATA)
        ranked = np.argsort(self.distances(_traits(**place)), kind="stable")
        donors = ranked[~itself[ranked]][:N_DONORS]
        sisters = np.arange(self.parameters.sizes[SISTER])
        lent: dict[str, Any] = {
            str(name): array.values[donors[sisters % len(donors)], sisters]
            for name, array in self.parameters.data_vars.items()
        }
        measured = forcing[whole & steps if steps is not None and (whole & steps).any() else whole]
        lent |= {constant.name: constant.measure(measured) for constant in self.model.constants}
        return lent | {DONORS: ", ".join(labels[donors[: len(sisters)]])}

    def distances(self, traits: Mapping[str, np.ndarray]) -> np.ndarray:
        """How unlike a place each station is. Each of the three parts is about 1 between two."""
        total = np.zeros(self.parameters.sizes[STATION])
        for kind, of_stations in self.traits.items():
            rows = np.vstack([of_stations, traits[kind]])
            if kind != "position":
                rows = _normal_scores(rows)
            elif self.geographic:
                rows = on_sphere(*rows.T)
            known = np.isfinite(rows).all(axis=1)
            if known[-1] and known[:-1].any():
                typical = np.sqrt(2 * rows[:-1][known[:-1]].var(axis=0).sum())
                distance = np.linalg.norm(rows[:-1] - rows[-1], axis=1) / (typical or 1)
                total += np.where(known[:-1], distance, 1)
        return total


def _place_inputs(
    model: Definition, record: xr.Dataset, position: Sequence[str], attributes: Sequence[str]
) -> dict[str, Any]:
    def plain(array: xr.DataArray) -> xr.DataArray:
        variable = array.variable.to_base_variable()
        return xr.DataArray(variable.mean(SISTER) if SISTER in variable.dims else variable)

    return {
        "inputs": {name: plain(array) for name, array in model_inputs(model, record).items()},
        "position": {name: plain(record[name]) for name in position},
        "attributes": {name: plain(record[name]) for name in attributes},
    }


def _traits(
    inputs: Mapping[str, np.ndarray], position: Mapping[str, float], attributes: Mapping[str, float]
) -> dict[str, np.ndarray]:
    known = (values[np.isfinite(values)] for values in inputs.values())
    return {
        "position": np.array(list(position.values()), float),
        "attributes": np.array(list(attributes.values()), float),
        "climate": np.array([own.mean(dtype=float) if own.size else np.nan for own in known]),
    }


def _output(variable: xr.Variable) -> Output:
    sizes = {str(dim): size for dim, size in variable.sizes.items() if dim != STATION}
    is_text = variable.dtype.kind in "OUT"
    return Output(sizes, object, "") if is_text else Output(sizes, variable.dtype)


def _normal_scores(rows: np.ndarray) -> np.ndarray:
    """Each column by its ranks, so that neither units nor skew matter. NaN counts as the median."""
    from scipy.special import ndtri

    scores = np.zeros(rows.shape)
    for column, values in enumerate(rows.T.astype("float32")):
        known = np.sort(values[np.isfinite(values)])
        ranks = sum(np.searchsorted(known, values, side) for side in ("left", "right"))
        share = (ranks + 1) / (2 * len(known) + 2)
        scores[:, column] = np.where(np.isfinite(values), ndtri(share), 0)
    return scores
