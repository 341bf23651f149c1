import sys
from typing import NamedTuple

import numpy as np

from mrsx.kernels import cache
from mrsx.kernels.jit import borrowing, compiled
from mrsx.kernels.references import by_reference


@by_reference
class Pair(NamedTuple):
    values: np.ndarray
    factor: float


@borrowing
def _first(pair):
    return pair.values[0] * pair.factor


@compiled
def _scaled(pair):
    out = np.empty(1)
    out[0] = _first(pair)
    return out, pair.values


def test_a_tuple_passed_by_reference_keeps_its_arrays_alive_and_leaks_none():
    values = np.array([3.0])
    before = sys.getrefcount(values)
    for _ in range(100):
        assert _scaled(Pair(values, 2.0))[0] == 6
    assert sys.getrefcount(values) == before
    assert _scaled(Pair(np.array([5.0]), 2.0))[1] == 5


def test_a_kernel_is_compiled_again_when_one_that_it_calls_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "__file__", str(tmp_path / "cache.py"))
    (tmp_path / "outer.py").write_text("from mrsx.kernels.inner import step\n")
    digests = set()
    for text in ("step = 1", "step = 2"):
        (tmp_path / "inner.py").write_text(text)
        cache.source_digest.cache_clear()
        digests.add(cache.source_digest(tmp_path / "outer.py"))
    cache.source_digest.cache_clear()
    assert len(digests) == 2
