"""Running one sample's analysis many times, each with a random stream of its own."""

import argparse
import warnings
import zlib
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from joblib import Parallel, delayed

import pysor
from validation.pages import SEED

T = TypeVar("T")
_BATCHES = 8


def replicated(options: argparse.Namespace, title: str, analyse: Callable[[np.random.Generator], T]) -> list[T]:
    """The results for `options.replicates` samples. Those in which a fit fails are left out."""
    batches = (range(first, options.replicates, _BATCHES) for first in range(_BATCHES))
    jobs = (delayed(_batch)(zlib.crc32(title.encode()), analyse, numbers) for numbers in batches)
    return [result for batch in Parallel(options.jobs)(jobs) for result in batch]


def _batch(key: int, analyse: Callable[[np.random.Generator], T], numbers: range) -> list[T]:
    results = []
    for number in numbers:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pysor.SORWarning)
            try:
                results.append(analyse(np.random.default_rng([SEED, key, number])))
            except pysor.SORError as error:
                if isinstance(error.__cause__, ImportError):
                    raise  # a package is missing, which is no fault of this sample
    return results


def estimates_of(fit: pysor.SORResult) -> np.ndarray:
    """The estimates, and the half widths of their 95% intervals, (2, coefficients)."""
    if not fit.converged:
        raise pysor.SORError("The fit did not converge.")
    return np.array([fit.coefs, fit.confint()["conf_high"] - fit.coefs])


def accuracy(estimates: list[np.ndarray], truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each coefficient's mean squared error, and the percent coverage of its 95% interval."""
    errors, half_widths = np.array(estimates)[:, 0] - truth, np.array(estimates)[:, 1]
    return (errors**2).mean(axis=0), 100 * (np.abs(errors) <= half_widths).mean(axis=0)


def span(values: np.ndarray, digits: int) -> str:
    return f"{values.min():.{digits}f} to {values.max():.{digits}f}"
