import errno
import importlib.util
import subprocess
import sys
from pathlib import Path

import numba.core.caching
import numpy as np
import pytest

from sistercube.kernels import jit

MODULE = """
from sistercube.kernels.jit import inner_kernel, lean_kernel

@inner_kernel
def first(values):
    return values[0]

@lean_kernel
def twice(values):
    return 2 * first(values)
"""
WORKER = """
import sys, numpy, sample
print(flush=True)
sys.stdin.readline()
assert sample.twice(numpy.ones(1)) == 2
print(sum(sample.twice.stats.cache_hits.values()))
"""


@pytest.fixture
def load(tmp_path):
    """Import a small kernel afresh, as a new process would."""
    (tmp_path / "sample.py").write_text(MODULE)

    def twice():
        spec = importlib.util.spec_from_file_location("sample", tmp_path / "sample.py")
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module.twice

    return twice


def test_a_full_disk_under_the_cache_fails_nothing(load, monkeypatch, caplog):
    def refuse(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.core.caching.os, "replace", refuse)
    assert load()(np.array([3.0])) == 6
    assert "No space left" in caplog.text


def test_a_damaged_cache_is_compiled_again(load):
    twice = load()
    twice(np.array([3.0]))
    files = list(Path(twice.stats.cache_path).glob("sample*.nb?"))
    for file in files:
        file.write_bytes(file.read_bytes()[:20])
    assert files
    assert load()(np.array([3.0])) == 6


def test_a_change_in_an_imported_kernel_module_empties_the_cache(load, monkeypatch):
    assert jit._imported_code(Path(jit.__file__).parent / "quantile/solving.py")
    hits = []
    for digest in ("old", "old", "new"):
        monkeypatch.setattr(jit, "_imported_code", lambda file, digest=digest: digest)
        twice = load()
        twice(np.array([3.0]))
        hits.append(sum(twice.stats.cache_hits.values()))
    assert hits == [0, 1, 0]


def test_kernels_work_without_what_numba_does_not_document(load, monkeypatch):
    monkeypatch.delattr(numba.core.cpu, "CPUTargetOptions")
    monkeypatch.setattr(jit, "_SharedCache", lambda cache, function: cache.renamed_in_a_release)
    twice = load()
    monkeypatch.undo()
    assert "_nrt" not in twice.targetoptions
    assert twice(np.array([3.0])) == 6


@pytest.mark.usefixtures("load")
def test_of_workers_that_start_together_only_one_compiles(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": tmp_path}
    workers = [subprocess.Popen([sys.executable, "-c", WORKER], **pipes) for _ in range(2)]
    for worker in workers:
        worker.stdout.readline()
    for worker in workers:
        print(file=worker.stdin, flush=True)
    assert sorted(worker.communicate(timeout=100)[0].strip() for worker in workers) == ["0", "1"]
