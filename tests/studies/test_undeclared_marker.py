"""A cohort with no marker and no strata is taken to have given a simple random sample."""

import numpy as np
import pandas as pd
import pytest

import pysor


def study(share_marked, pi0, pi1):
    rng = np.random.default_rng(0)
    z = rng.binomial(1, share_marked, 4000)
    chosen = rng.binomial(1, np.where(z, pi1, pi0))
    cohort = pd.DataFrame({"id": range(4000), "z": z, "age": rng.normal(size=4000), "chosen": chosen})
    data = cohort.assign(y=z + rng.normal(size=4000)).query("chosen == 1")
    return {"id": "id", "family": "normal", "method": "ipw", "data": data, "cohort": cohort, "sampled": "chosen"}


@pytest.mark.parametrize(("share_marked", "pi0", "pi1"), [(0.2, 0.1, 0.45), (0.05, 0.1, 0.5), (0.2, 0.1, 1)])
def test_a_marker_that_the_call_leaves_out_is_named(share_marked, pi0, pi1):
    call = study(share_marked, pi0, pi1)
    with pytest.warns(pysor.ModelWarning, match="z = 0 are common in cohort.*less often chosen, add z to strata"):
        pysor.sor("y ~ 1", **call)
    assert pysor.sor("y ~ 1", strata="~ z", **call).notes == []
    assert pysor.sor("y ~ 1", "z ~ 1", **call).notes == []


def test_a_simple_random_sample_has_no_warning():
    assert pysor.sor("y ~ 1", **study(0.2, 0.2, 0.2)).notes == []
