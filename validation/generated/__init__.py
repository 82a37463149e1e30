"""Whole studies from a seed, with every fit judged by the truth.

`study.make_study(seed, subjects)` builds one. `python -m validation generated --seed 17` prints and judges it.

The judge shares no code with pysor. It is a plain GLM on the complete population, and the generator's own counts.
"""
