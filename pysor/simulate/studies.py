"""A replicated study: draw, sample and fit many times."""

import pickle
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysor.data.arguments import flag, whole_number
from pysor.errors import ConvergenceWarning, SORError, listing, memory_guard, warn
from pysor.numerics.blocks import one_thread
from pysor.results.wald import critical_value
from pysor.simulate.designs import Design
from pysor.simulate.performance import Outcome, Study
from pysor.simulate.populations import Pool, named_coefficients
from pysor.simulate.replicates import Analysis, Replicates, make_replicates

_LARGEST_BATCH = 50  # replicates
_FEWEST_BATCHES = 20  # so that the progress bar moves, and all workers have work


@memory_guard()
def study(
    source: Pool,
    designs: Mapping[str, Design] | Sequence[Design],
    model: Mapping[str, Any],
    *,
    analyses: Mapping[str, Analysis] | None = None,
    dropout: float = 0.0,
    replicates: int = 1000,
    seed: int = 0,
    truth: Any = None,
    reference: tuple[str, str] | None = None,
    level: float = 0.95,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Study:
    r"""Draw each design from the source many times, fit each sample, and report how the estimators did.

    A fit that fails is counted and left out of the figures. So is a sample that lacks a level of a factor in
    `y_formula`, because its coefficients would mean something else.

    From :math:`R` fits with estimates :math:`b_r` of standard deviation :math:`s`, the bias and its Monte Carlo
    error are

    .. math:: \bar b - \beta \quad \text{and} \quad s / \sqrt{R}.

    Coverage and power are the shares :math:`p` of Wald intervals that hold :math:`\beta` and that leave out 0. Their
    Monte Carlo error is :math:`\sqrt{p (1 - p) / R}`. Efficiency is the reference's :math:`s^2` over this one's.

    A `Cohort` gives every sample from the same people. The spread of the estimates then leaves out the cohort's own
    variance, so compare a plan with `mean_se`. A fit's own warnings are not shown, so fit one sample by hand first.
    The knots and centres of `y_formula`, as in `ns(x, 3)`, are the source's in every sample.

    Args:
        source: A `Population` or a `Cohort`.
        designs: A mapping from names to designs, or a list of designs.
        model: The arguments of `sor`, but for `method`, `data` and those that give the design. With no `family`, a
            population's family and link are used. A vector with a value for each row of the source's data follows those
            rows into each sample. It may be named in a formula or the marker, or given as `weights` or `waves`.
        analyses: A mapping from names to `Analysis` objects. By default: naive GEE, IPW and SOR; and on a
            `Stratified` design that has the cohort's counts, smoothed and calibrated weights too. A model with no
            `w1_formula` gets neither SOR nor smoothed weights.
        dropout: The share of subjects who leave before their last visit, as in `plan`.
        replicates: The number of samples of each design.
        seed: The same seed gives the same numbers with any number of workers.
        truth: The true coefficients by name. By default, the population's, or those of GEE on the whole cohort,
            with the model's `subset` and `dropout`.
        reference: The names of the design and analysis that efficiency is relative to. By default, the first of each.
        level: The confidence level of the intervals and tests.
        n_jobs: joblib's number of workers; -1 is all. Its `parallel_config` chooses the backend. For a Dask
            cluster, install the extra `dask`, start a `Client`, and give -1 inside
            `joblib.parallel_config(backend="dask")`.
        progress: Whether to show a progress bar.

    Returns:
        A `Study`, which prints bias, coverage, power and efficiency, and has `tidy()`.

    References:
        Morris, White and Crowther (2019). Using simulation studies to evaluate statistical methods. *Statistics in
        Medicine* 38, 2074-2102.

    Examples:
        >>> people = simulate.panel(2000, visits=3, x=0.3)
        >>> population = simulate.Population(people, "y ~ x", [-1, 0.5], marker="plogis(-3 + 3 * y)")
        >>> model = {"y_formula": "y ~ x", "w1_formula": "z ~ x + I(time > 0)", "w2_formula": "~ I(time > 0)"}
        >>> result = simulate.study(population, [simulate.AVS(300)], model, replicates=4, progress=False)
        >>> result.truth.to_dict()
        {'(Intercept)': -1.0, 'x': 0.5}
    """
    from tqdm import tqdm

    count = whole_number("replicates", replicates, 2)
    critical_value(level)
    if n_jobs is not None and whole_number("n_jobs", n_jobs, -1) == 0:
        raise SORError("n_jobs must be a number of workers, or -1 for all.")
    work = make_replicates(source, designs, model, analyses, seed, dropout, own_truth=truth is None)
    pairs = work.pairs
    if reference is not None and reference not in pairs:
        raise SORError(f"reference={reference!r} is not one of the study's (design, analysis) pairs: {listing(pairs)}.")
    if truth is None:
        truth = work.truth
    elif not hasattr(truth, "items"):
        truth = named_coefficients(truth, tuple(work.truth.index))
    truth = pd.Series(truth, dtype=float, copy=True)
    outcomes = []
    with tqdm(total=count, desc="replicates", disable=not flag("progress", progress)) as bar:
        for batch in _run_batches(work, count, n_jobs):
            outcomes += [outcome for replicate in batch for outcome in replicate]
            bar.update(len(batch))
    causes = [outcome.cause for outcome in outcomes if outcome.cause]
    if len(causes) == len(outcomes):
        raise SORError(f"Every fit of the study failed. The first: {causes[0]}")
    if causes:
        warn(
            ConvergenceWarning(
                f"{len(causes):,} of {len(outcomes):,} fits failed and are left out of the figures; see "
                f".failures. The first: {causes[0]}"
            )
        )
    return Study(outcomes, pairs, truth, reference or pairs[0], level)


def _run_batches(work: Replicates, count: int, n_jobs: int | None) -> Iterator[list[list[Outcome]]]:
    """The replicates' outcomes in order, a batch at a time, from whichever backend joblib is set to."""
    import cloudpickle
    from joblib import Parallel, delayed, effective_n_jobs
    from joblib.parallel import get_active_backend

    size = int(np.clip(count // _FEWEST_BATCHES, 1, _LARGEST_BATCH))
    batches = [range(start, min(start + size, count)) for start in range(0, count, size)]
    if get_active_backend()[0].supports_return_generator:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator", batch_size=1)
        yield from parallel(delayed(_batch)(work, numbers) for numbers in batches)
        return
    # "multiprocessing" returns nothing until all jobs are done, and its plain pickle cannot hold a lambda.
    pickled, step = cloudpickle.dumps(work), effective_n_jobs(n_jobs)
    with Parallel(n_jobs=n_jobs, batch_size=1) as parallel:
        for start in range(0, len(batches), step):
            yield from parallel(delayed(_pickled_batch)(pickled, numbers) for numbers in batches[start : start + step])


@one_thread()
def _batch(work: Replicates, numbers: range) -> list[list[Outcome]]:
    return [work.run(number) for number in numbers]


def _pickled_batch(pickled_work: bytes, numbers: range) -> list[list[Outcome]]:
    return _batch(pickle.loads(pickled_work), numbers)
