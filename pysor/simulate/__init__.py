"""Populations, sampling designs and replicated studies: whether a biased design pays, before it is run."""

from pysor.simulate.designs import AVS, EAVS, ES, SRS, Design, Visits
from pysor.simulate.performance import Study
from pysor.simulate.populations import Cohort, Population, panel
from pysor.simulate.replicates import Analysis
from pysor.simulate.stratified import Stratified
from pysor.simulate.studies import study

__all__ = [
    "AVS",
    "EAVS",
    "ES",
    "SRS",
    "Analysis",
    "Cohort",
    "Design",
    "Population",
    "Stratified",
    "Study",
    "Visits",
    "panel",
    "study",
]
