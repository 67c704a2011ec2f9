"""Whether discharge is plausible beside the rain."""

from sistercube.errors import InputError, warn

# Runoff over precipitation. Glaciers, and gauges that miss snow, can take it well above one, so
# discharge whose unit is stated gets more room.
_MOST_RUNOFF, _MOST_STATED_RUNOFF = 1.5, 4.0
_METRES = 0.02  # Less precipitation a step than this is no climate's daily mean in mm.


def check_runoff(runoff: float, rain: float, *, units_known: bool) -> None:
    """Refuse mean discharge that the mean precipitation, both in mm a step, cannot have given."""
    if runoff <= (_MOST_STATED_RUNOFF if units_known else _MOST_RUNOFF) * rain:
        if runoff > _MOST_RUNOFF * rain:
            warn(
                f"observed discharge is {runoff / rain:.1f} times the precipitation; unless "
                "glaciers or missed snow explain that, check the area (--area) and the units"
            )
        return
    remedy = (
        "check the units of both (--units) and the area, in km² (--area)"
        if units_known
        else "it is probably in m³/s: give the area in km² with --area (area= in read; in a "
        "Dataset of your own, a coordinate 'area' and attrs['units'] = 'm3/s'). "
        "If it truly is in mm, say so with --units observed=mm"
    )
    if rain < _METRES:
        remedy = "the rain is probably in metres: say so with --units precipitation=m"
    raise InputError(
        f"observed discharge is implausible beside the rain: it averages {runoff:.3g} mm a step "
        f"against {rain:.3g} of precipitation; {remedy}"
    )
