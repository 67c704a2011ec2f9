"""All that a finished run holds, and how it is collected from the outcome of its last step."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.chunks import HELD_BYTES
from sistercube.cube.execution import computing_here
from sistercube.cube.forecasts import with_valid_time
from sistercube.cube.names import ISSUE_TIME, SISTER, SISTERS, TIME, in_order
from sistercube.errors import collecting_warnings
from sistercube.hydrology.repair import REPAIRS
from sistercube.method import Fit, findings
from sistercube.method.fitted import draw_traces
from sistercube.method.prediction import CUBES
from sistercube.pipeline.batches import SISTERS_GROUP, Groups, Outcome, RunContext
from sistercube.pipeline.options import Options
from sistercube.pipeline.regional.gauges import MATCHES
from sistercube.pipeline.schedule import mask_of, parse_each, period_axis
from sistercube.pipeline.stages import make_sisters, observed_attrs, predict_bands


@dataclass(frozen=True, eq=False)
class RunData:
    """The inside of a `Result`, whose attributes the first four are."""

    parameters: xr.Dataset | None
    fit: Fit
    scores: xr.Dataset
    warnings: tuple[str, ...]
    #: The prediction without the cubes, whose graph takes time to build.
    bands: xr.Dataset
    #: What it takes to carry on: the record, and the state that a built-in model had near its end.
    record: xr.Dataset
    state: xr.Dataset | None
    options: Options
    cubes: Callable[[], xr.Dataset] | None = None

    @cached_property
    def prediction(self) -> xr.Dataset:
        """The bands with the lazy cubes, if those can be had."""
        if self.cubes is None:
            return self.bands
        with collecting_warnings(), findings.silenced():  # The run has told of them.
            cubes = self.cubes()
        variables = {name: cubes[name].variable for name in CUBES}
        return self.bands.assign(variables).assign_coords({SISTER: cubes[SISTER].variable})

    def traces(self, n_traces: int, seed: int) -> xr.DataArray:
        """Lazy traces of the bands."""
        members = self.record.get(SISTERS) if ISSUE_TIME in self.fit.dataset.dims else None
        return draw_traces(self.fit, self.bands, n_traces=n_traces, seed=seed, sisters=members)


def collect_run(
    outcome: Outcome,
    fitted: Fit,
    record: xr.Dataset,
    options: Options,
    attrs: Mapping[str, Any],
    context: RunContext,
    joined: Callable[[], xr.Dataset] | None = None,
) -> RunData:
    """A run from the outcome for a record, with what its files say of it.

    ``joined`` gives the record that the sisters were made from, if that is another.
    """
    groups = outcome.groups
    found = findings.messages(groups["prediction"])
    warnings = tuple(
        dict.fromkeys([*outcome.failures, *context.warnings, *outcome.warnings, *found])
    )
    attrs = {
        **attrs,
        **{name: record.attrs[name] for name in (REPAIRS,) if name in record.attrs},
        "source": str(record.attrs.get("source", "a record given in Python")),
        **context.provenance,
        "seed": options.seed,
        "warnings": json.dumps(warnings),
    }
    bands = groups["prediction"].assign_attrs(attrs)
    if ISSUE_TIME in bands.dims:
        bands = with_valid_time(bands)
    else:
        observed = record["observed"].sel({TIME: slice(*bands.indexes[TIME][[0, -1]])}).variable
        if not context.regions and observed.nbytes <= HELD_BYTES:
            with computing_here():
                observed = observed.compute().copy()
        described = observed_attrs(bands["predictive_quantile"])
        bands["observed"] = in_order(
            xr.DataArray(observed.data, dims=observed.dims, attrs=described)
        )
    kept = groups["record"].copy()
    kept.attrs = {**attrs, "title": "what a sistercube run needs to be continued"}
    kept.attrs |= {name: record.attrs[name] for name in (MATCHES,) if name in record.attrs}
    scores = groups["scores"].assign(message=_with_findings(outcome.message.variable, bands))
    scores = scores.assign_attrs(attrs, title="sistercube scores")
    cubes = partial(_cubes, groups, fitted, joined or record.copy, options)
    parameters, state = groups.get("parameters"), groups.get("state")
    return RunData(parameters, fitted, scores, warnings, bands, kept, state, options, cubes)


def _with_findings(message: xr.Variable, bands: xr.Dataset) -> xr.Variable:
    """Each problem's message, with a line for each of its findings."""
    units = bands["predictive_quantile"].attrs.get("units")
    encoded = bands["findings"].variable.set_dims(message.sizes).values
    texts = message.values.copy()
    for index in map(tuple, np.argwhere(encoded != "")):
        lines = [findings.explain(one, units) for one in findings.decode(encoded[index])]
        texts[index] = "\n".join(filter(None, [texts[index], *lines]))
    return message.copy(data=texts)


def _cubes(
    groups: Groups, fitted: Fit, get_record: Callable[[], xr.Dataset], options: Options
) -> xr.Dataset:
    """The lazy per-sister variables that go with a whole run's bands."""
    periods = parse_each(groups["scores"]["predict_period"].variable)
    record = get_record().assign_coords(predict=periods)
    axis = period_axis(record)
    if SISTERS_GROUP in groups:
        sisters = groups[SISTERS_GROUP][SISTERS]
        record = record.sel({axis: sisters.indexes[axis]})
    else:
        given = {n: groups[n].compute(scheduler="synchronous") for n in groups if n == "parameters"}
        sisters, _ = make_sisters({"record": record, **given}, options, mask_of(record, "predict"))
    cubes = predict_bands(fitted, sisters, record, options, cubes=True)[list(CUBES)]
    return cubes.reset_coords(drop=True).reindex({axis: groups["prediction"].indexes[axis]})
