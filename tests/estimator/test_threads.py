"""A fit runs on one BLAS thread, and leaves the setting as it found it."""

import pytest
from threadpoolctl import threadpool_limits

import pysor
from pysor.numerics.blocks import _libraries, one_thread
from tests.samples import fit, sample


def threads():
    return {library.num_threads for library in _libraries()}


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2, "blas"):
        if threads() != {2}:
            pytest.skip("this BLAS cannot be set to two threads")
        yield


def test_during_and_after_a_fit():
    seen = set()

    def h(y):
        seen.update(threads())
        return y

    fit(sample("poisson"), hfunc=h)
    assert (seen, threads()) == ({1}, {2})


def test_after_an_error():
    with pytest.raises(pysor.SORError, match="constant"):
        fit(sample("poisson").assign(y=1))
    assert threads() == {2}


def test_only_the_last_fit_to_end_restores_it():
    with one_thread():
        fit(sample("poisson"))
        assert threads() == {1}
    assert threads() == {2}
