"""Running an estimator on prepared data: its estimates, its standard errors, its warnings, and its refits."""
