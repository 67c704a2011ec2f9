"""Let the command's threads use one station's memory again for the next."""

import ctypes
import os
import platform

from sistercube.cube.chunks import HELD_BYTES

# The parameters of glibc's mallopt.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8


def reuse_freed_memory() -> None:
    """Keep freed arrays of up to a river's sisters, which the system would have to zero afresh.

    This holds for the whole process, so it is for the command alone to ask. Nothing changes without
    glibc, if that is too old to take so high a threshold, or if the user has tuned it.
    """
    tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if tuned or platform.libc_ver()[0] != "glibc":
        return
    mallopt = ctypes.CDLL(None).mallopt
    if mallopt(_MMAP_THRESHOLD, HELD_BYTES):
        mallopt(_TRIM_THRESHOLD, 2 * HELD_BYTES)
        mallopt(_ARENA_MAX, 1)  # The threads' own arenas cannot hold such arrays.
