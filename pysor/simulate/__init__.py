"""Populations, sampling designs plans and replicated studies: whom to sample, and whether it pays."""

from pysor.simulate.designs import AVS, EAVS, ES, SRS, Design, Visits
from pysor.simulate.performance import Study
from pysor.simulate.planning.plan import plan
from pysor.simulate.planning.plan_result import Plan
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
    "Plan",
    "Population",
    "Stratified",
    "Study",
    "Visits",
    "panel",
    "plan",
    "study",
]
