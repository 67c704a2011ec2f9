# ruff: noqa
# mypy: ignore-errors
from sistercube.pipeline.regional.prediction import (
    left_out_scores,
    predict_places,
    run_region,
    state_for_workers,
)
from sistercube.pipeline.regional.training import (
    computing_here,
    find_gauges,
    lend_parameters,
    simulate_gauges,
    with_parts,
)
from sistercube.pipeline.regional.training import fit_region as _fit_region


def fit_region(region, options, context, parts):
    return _fit_region(region, options, parts)


def computing_on(context, inputs):
    return computing_here()
