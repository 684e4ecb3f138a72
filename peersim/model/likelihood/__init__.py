"""The log-likelihood, its score and its Hessian, for one replication at a time.

`evaluation.py` takes the steps in order. `gaussian.py` has the paper's own, and `missing.py`,
`pools.py` and `restriction.py` each extend them in one way. All work on the arrays of `problem.py`.

The search calls these millions of times, so they are loops that Numba compiles, and that write
into arrays which they are given. Symmetric matrices are kept in their lower triangle.
"""
