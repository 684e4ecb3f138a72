"""Fitting the estimators to a user's data.

`entry.fit` returns a `result.FitResult`, and `side_by_side` takes several. Behind them, each step
imports only those above it:

    estimation                          runs the estimator, and keeps what it found
    permutation, hypotheses, effects    its tests, and what λ implies
    combinations, residuals             sums of its parameters, and what the model leaves
    experiment                          the experiment that draws new outcomes from it
    sensitivity, check                  refits without each assumption, and on those outcomes
    naming, diagnostics                 what a table calls things, and what calls for a note
    report, comparability               what a table says of one fit, and of several
    summary, export                     lay that out, for people and for programs

`balance` needs no fit. `plots` draws the figures.
"""
