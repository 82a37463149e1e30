"""The method of the paper, one equation to a function.

Sections and equation numbers are those of McDaniel, Schildcrout, Schisterman and Rathouz. Read in this order:

    families, links   the population model (Section 2.1)
    sampling          the probabilities pi of being sampled (Section 2.3)
    auxiliary         the first regression, of Z on the response (Sections 2.3 and 3.1)
    tilt              rho(y), the chance of being sampled with response y (Section 2.3)
    moments           the sampled density, with its mean and variance (Sections 2.2 and 3.1)
    scores            the second regression: the scores of the mean and the dispersion (Sections 3.1 to 3.3)
    correlation       the working correlation (Section 3.2)
    sandwich          the standard errors (Section 3.4)
    weights, raking   a row's weight as a product: inverse probability (Section 3.5), smoothed and calibrated weights

`fitting/estimators.py` has each estimator, as a list of these equations.

Where each equation of Section 3 is:

    (14)  T, the auxiliary score      auxiliary.auxiliary_score, solved by numerics.auxiliary.fit_auxiliary
    (15)  mu_S, the sampled mean      moments.expectation of y, over moments.sampled_density
    (16)  U, the mean's score         scores.mean_score, which is given D' by numerics.stacking
    (17)  A, the sampled variance     moments.covariance of y with y
    (18)  the ratio of rho            tilt.rho
    (19)  C, the working correlation  correlation.Structure. Its alpha is estimated in numerics.scoring
    (20)  the dispersion's score      scores.dispersion_score, with u(y) from families.DispersedFamily
    (21)  the stack                   sandwich.Stack, of the list that SOR.equations returns
    (22)  the covariance              the cross-product of sandwich.Influence
    (23)  I and Q                     sandwich.Stack.bread, and the cross-product of the scores

Arrays have the rows of the data along their last axis. So a matrix with p columns on n rows has the shape (p, n).
Z has the levels 0 to J. In the paper J is 1.
"""
