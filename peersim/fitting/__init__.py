"""Fitting the estimators to a user's data.

`entry.fit` returns a `result.FitResult`, and `side_by_side` takes several. Behind them, in the
order in which a fit passes through:

    estimating/      runs the estimator, and keeps what it found
    postestimation/  tests, intervals, effects, the multiplier and the profile
    sensitivity/     refits that each drop one assumption
    checking/        refits on outcomes that are drawn from the fit
    tables/          shows one fit or many

`balance/` tests random assignment, and needs no fit. `shown` serves everything that is printed.
"""
