"""Series and pages as compressed text that the report's script unpacks on demand."""

import base64
import zlib
from typing import Any

import numpy as np

from sistercube.cube.periods import sortable_times
from sistercube.cube.time import step_numbers

_MANTISSA = 23
#: Values keep a thousandth of their size, or of their range if that is smaller.
_KEPT_BITS = 10


def pack(data: bytes) -> str:
    """Bytes, deflated and in Base64."""
    return base64.b64encode(zlib.compress(data, 4)).decode("ascii")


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


def pack_time(time: Any) -> str:
    """Each step's number, and its stamp as millions and the rest: YYYYMMDD and hhmmss if dated."""
    return pack_integers(np.array([step_numbers(time), *np.divmod(sortable_times(time), 10**6)]))
