"""The arithmetic that turns simulated fits into the figures of the evidence pages."""

from argparse import Namespace

import numpy as np
import pytest

import pysor
from validation import checks
from validation.faults import SCENARIOS, TRUTH
from validation.pages import Page
from validation.replication import replicated


def test_the_bias_on_the_page_of_checks_is_in_standard_errors():
    name, options = "A skewed response fitted as normal", Namespace(replicates=3, jobs=1)
    fits = replicated(options, name, lambda generator: pysor.sor(**SCENARIOS[name].draw(generator, 2)))
    bias = np.mean([fit.coefs for fit in fits], axis=0) - TRUTH
    expected = np.abs(bias / np.mean([fit.se_coefs for fit in fits], axis=0)).max()
    row = checks._scenario_row(Page("Checks", "checks"), options, name, 2)
    assert float(row["Bias"]) == pytest.approx(expected, abs=0.05)
