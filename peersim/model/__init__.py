"""The model's mathematics: arrays in, arrays out, with a leading axis of replications.

Read `sample.py`, `equations.py`, `variances.py` and `blocks.py` first, in that order. `likelihood/`
evaluates the blocks, `search/` maximises them, and the other modules serve the standard errors.

Shapes use B replications, R groups, C cells, J categories, n blocks, k covariates, V variance
components and P parameters. docs/method.md maps the paper's symbols to the names used here.
"""
