"""Solutions on the edge of the model, where standard errors do not hold."""

import numpy as np

from pysor.errors import SORError
from pysor.numerics.problem import Model
from pysor.numerics.scoring import Point, Scoring
from pysor.numerics.solver import RunawayError

_EDGE = 1e-6


def refuse_mean_on_edge(scoring: Scoring, point: Point) -> None:
    """At the edge of its range a mean has no variance, so steps and standard errors both collapse."""
    family, link = scoring.model.family, scoring.model.link.name
    share = point.mean / scoring.sample.trials
    at_zero = family.discrete and link == "identity" and share.min() < _EDGE * share.mean()
    at_one = family.has_trials and link in ("identity", "log") and share.max() > 1 - _EDGE
    if at_zero or at_one:
        raise SORError(
            f"Under link={link!r} the best fit puts some means at {0 if at_zero else 1}, the edge of their range, "
            f"where standard errors do not hold. Use link={family.links[0]!r}, and predict() for means and their "
            "differences."
        )


def mean_can_vanish(model: Model) -> bool:
    """Whether the family allows a mean of 0 that the link cannot reach."""
    return not model.family.positive and model.link.name != "identity"


def refuse_vanished_mean(scoring: Scoring, point: Point) -> None:
    """A normal mean can overshoot so near to 0 that its rows round out of the equations, which then look solved."""
    if not mean_can_vanish(scoring.model):
        return
    x, counted = scoring.sample.x, point.mean**2 > _EDGE**2 * point.nuisance
    if not counted.all() and (not counted.any() or x.take(counted).aliased):
        columns = x.columns[:, counted]
        raise RunawayError(np.linalg.eigh(columns @ columns.T)[1][:, 0])
