# ruff: noqa
from sistercube.pipeline.regional.continuation import (
    has_new_places,
    record_of_new_places,
    saved_donors,
    with_saved_coords,
)
