"""The model's mathematics: arrays in, arrays out, with a leading axis of replications.

Shapes use B replications, R groups, C cells, J variance categories, k covariates and
P parameters. docs/method.md maps the paper's symbols to the names used here.
"""
