"""Fitting the estimators to a user's data.

`entry.fit` returns a `result.FitResult`, and `side_by_side` takes several. Behind them, in the
order in which a fit passes through:

    estimation                          runs the estimator, and keeps what it found
    hypotheses, permutation, profile    its tests, and the profile likelihood
    effects                             the effects and the multiplier that λ implies
    refits, sensitivity                 refits that each drop one assumption
    check                               refits on outcomes that are drawn from the fit
    tables/, plots                      show it

`balance` tests random assignment, and needs no fit. `printing` is the base of every result.
"""
