"""What is amiss with a region's gauges: too few of them, or some in other units than the rest."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from sistercube.cube.names import listing
from sistercube.error_models.protocol import Design
from sistercube.error_models.regional.attributes import TYPICAL_FLOW
from sistercube.error_models.regional.networks import MEMBERS
from sistercube.error_models.regional.pool import Rows
from sistercube.errors import InputError, Status, warn

#: Each network must miss a station.
FEWEST_GAUGES = MEMBERS
_FEW_GAUGES = 8
#: No real river is so many times off its simulation, or off all others; litres and cubic feet are.
_OTHER_UNITS = 25.0
#: A millimetre a day from a square kilometre, in m³/s.
_CUMECS = 1 / 86.4
_REMEDY = "Bring all stations to one unit, for sisters and observations alike (--units)"


def check_gauges(stations: Sequence[Rows], count: int, design: Design) -> list[Rows]:
    """The gauges to learn from, of ``count`` stations. Too few are refused, and faults told."""
    _refuse_too_few(stations, count, design)
    attributes = dict(
        zip(design.attributes, np.array([s.attributes for s in stations]).T, strict=True)
    )
    _warn_of_flow_units(stations, attributes[TYPICAL_FLOW], attributes.get("area"))
    unfit = _observed_in_other_units(stations, attributes.get("area"))
    kept = list(compress(stations, ~unfit))
    _refuse_too_few(kept, count, design)
    if len(kept) < _FEW_GAUGES:
        warn(
            f"only {len(kept)} gauges teach the error model 'regional', too few to tell how wide "
            "the bands of an ungauged river must be; add gauged stations, 30 or more if you can"
        )
    return kept


def _refuse_too_few(stations: Sequence[Rows], count: int, design: Design) -> None:
    if len(stations) < FEWEST_GAUGES:
        raise InputError(
            f"too few gauges for the error model 'regional': {len(stations)} of {count} stations "
            f"have {design.fewest_rows} usable observations or more in the train period, and at "
            f"least {FEWEST_GAUGES} are needed, better 30. Add gauged stations, or choose the "
            "error model 'blend', which learns at each station alone",
            Status.TOO_FEW_OBSERVATIONS,
        )


def _observed_in_other_units(stations: Sequence[Rows], area: np.ndarray | None) -> np.ndarray:
    """Which gauges are far off their sisters, or off by just what turns a depth into a volume."""
    ratio = np.array([rows.flow_ratio for rows in stations])
    off = np.abs(np.log(ratio))
    wrong = off > np.log(_OTHER_UNITS)
    if area is not None:
        conversion = np.abs(np.log(np.where(area > 0, area, np.nan) * _CUMECS))
        wrong |= (off > np.log(5)) & (np.abs(off - conversion) < np.log(1.3))
    if wrong.any():
        named = [
            f"{rows.label} ({rows.flow_ratio:.3g} times)" for rows in compress(stations, wrong)
        ]
        warn(
            f"the observations of station {listing(named)} seem to be in other units than the "
            "sisters, going by their means. Such a station's bands follow its observations, and "
            f"the region does not learn from it. {_REMEDY}"
        )
    return wrong


def _warn_of_flow_units(
    stations: Sequence[Rows], flow: np.ndarray, area: np.ndarray | None
) -> None:
    """Warn if the sisters fall in two groups far apart, and the catchments' areas do not."""
    apart = _beyond_gap(flow)
    if apart.any() and (area is None or _beyond_gap(flow / np.where(area > 0, area, np.nan)).any()):
        labels = [rows.label for rows in compress(stations, apart)]
        warn(
            f"station {listing(labels)} seems to be in other units than the rest: the sisters are "
            f"typically {np.median(flow[apart]):.3g} there, and {np.median(flow[~apart]):.3g} "
            f"elsewhere, with no station between. {_REMEDY}"
        )


def _beyond_gap(values: np.ndarray) -> np.ndarray:
    """The smaller of the two groups into which a wide gap parts the positive values, if any."""
    ordered = np.sort(values[values > 0])
    gaps = np.flatnonzero(ordered[1:] > _OTHER_UNITS * ordered[:-1])
    if not gaps.size:
        return np.zeros(len(values), bool)
    above = values > ordered[gaps[-1]]
    return above if 2 * above.sum() <= len(values) else ~above
