import platform
import subprocess
import sys

import pytest

# Prints the page faults that a second array of 80 MB costs, after a first one was freed.
SCRIPT = """
import resource, sys
import numpy as np
from sistercube.cli.memory import reuse_freed_memory
if sys.argv[1:]:
    reuse_freed_memory()
np.ones(10**7)
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
np.ones(10**7)
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""
LIBRARY, VERSION = platform.libc_ver()


@pytest.mark.skipif(
    LIBRARY != "glibc" or tuple(map(int, VERSION.split("."))) < (2, 35), reason="needs glibc 2.35"
)
def test_a_freed_array_serves_the_next_without_fresh_pages(monkeypatch):
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)  # Dask's clusters set it.
    plain, reusing = (
        int(subprocess.check_output([sys.executable, "-c", SCRIPT, *words]))
        for words in ([], ["reuse"])
    )
    assert reusing < 10 < plain
