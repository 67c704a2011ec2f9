"""Hydrographs and pages as compressed text that the report's script unpacks on demand."""

import base64
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from sistercube.cube.periods import sortable_times
from sistercube.cube.time import Step, step_numbers
from sistercube.plot.labels import percent
from sistercube.plot.scales import is_flashy, log_floor
from sistercube.report.run_files import Problem, Run
from sistercube.scores.distribution import median_of

_FEWEST_ISSUES = 10
_MANTISSA = 23
#: Values keep a thousandth of their size, or of their range if that is smaller.
_KEPT_BITS = 10


def pack(data: bytes) -> str:
    """Bytes, deflated and in Base64."""
    return base64.b64encode(zlib.compress(data, 4)).decode("ascii")


def unpack(text: str) -> bytes:
    """The reverse of `pack`."""
    return zlib.decompress(base64.b64decode(text))


def pack_integers(rows: np.ndarray) -> str:
    """Rows of 32-bit words, as differences whose bytes are grouped by rank, to deflate well."""
    differences = np.diff(rows.astype("<i4"), axis=1, prepend=np.int32(0))
    # The sign goes to the lowest bit, so that small falls have as many zero bytes as small rises.
    folded = np.ascontiguousarray((differences << 1) ^ (differences >> 31), dtype="<i4")
    return pack(folded.view("u1").reshape(-1, 4).T.tobytes())


def pack_floats(rows: np.ndarray) -> dict[str, Any]:
    """Rows at the precision that a picture needs, and the ``shift`` that restores them."""
    finite = rows[np.isfinite(rows)]
    spread = np.ptp(finite) if finite.size else 0
    offset = int(np.log2(max(np.abs(finite).max() / spread, 1))) if spread else 0
    shift = max(_MANTISSA - _KEPT_BITS - offset, 0)
    with np.errstate(over="ignore"):
        words = np.where(np.isfinite(rows), rows, np.nan).astype("<f4").view("<i4")
    return {"shift": shift, "data": pack_integers((words + (1 << shift >> 1)) >> shift)}


def drawn_leads(run: Run) -> list[int]:
    """The lead times that have a hydrograph: the first, the middle and the last.

    A series counts as one lead time. A few issues have none, since their fan shows more.
    """
    count = len(run.layout.leads)
    if not run.layout.is_forecast:
        return [0]
    return (
        sorted({0, (count - 1) // 2, count - 1}) if len(run.layout.time) >= _FEWEST_ISSUES else []
    )


def pack_times(run: Run) -> list[dict[str, Any]]:
    """For each hydrograph, each step's number and its stamp as YYYYMMDD and hhmmss if dated.

    A band is drawn across jumps up to ``stride``, since forecasts may be issued unevenly.
    """
    layout = run.layout
    steps, stride = step_numbers(layout.time), 1
    if layout.is_forecast and layout.step and layout.step.unit == "second":
        seconds = step_numbers(layout.time, Step(1, "second"))
        steps = seconds // np.gcd.reduce(seconds)
        stride = 2 * int(np.median(np.diff(steps))) - 1
    packed = []
    for lead in drawn_leads(run):
        stamps = sortable_times(layout.valid_times[lead :: max(len(layout.leads), 1)])
        rows = np.array([steps, *np.divmod(stamps, 10**6)])
        packed.append({"data": pack_integers(rows), "stride": stride})
    return packed


def pack_hydrographs(run: Run, problem: Problem, levels: Sequence[int]) -> list[dict[str, Any]]:
    """What the script draws, in rows: the observations, the median, and each band's two ends."""
    series, layout = problem.series, run.layout
    low, high = series.main_band(layout)
    ends = [series.bands[:, end[at]] for at in levels for end in layout.ends[1:]]
    rows = np.array([series.observed, median_of(series.bands, layout.probabilities), *ends])
    marks = ((series.observed < low) | (series.observed > high)) + 2 * (series.quality_flag > 0)
    maximum = float(np.max(problem.prediction.get("training_maximum", np.nan)))
    shared = {
        "main": None if layout.main is None else levels.index(layout.main),
        "level": percent(layout.level),
        "maximum": maximum if np.isfinite(maximum) else None,
        "log": not run.quantity.signed and is_flashy(rows),
        "floor": log_floor(*rows[:2]),
    }
    stride = max(len(layout.leads), 1)
    return [
        shared
        | pack_floats(rows[:, lead::stride])
        | {"marks": pack(marks[lead::stride].astype("u1").tobytes())}
        for lead in drawn_leads(run)
    ]
