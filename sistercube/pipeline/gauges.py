# ruff: noqa
from sistercube.pipeline.regional.gauges import (
    MATCHES,
    at_gauges,
    matches_of,
    put_gauges_in_grid,
    put_known_gauges,
)
