"""Regressions by textbook formulas on dense matrices, which share no code with peersim."""

import numpy as np
import pandas as pd


def peer(column, group):
    grouped = column.groupby(group)
    return (grouped.transform("sum") - column) / (grouped.transform("size") - 1)


def dummies(column):
    return pd.get_dummies(column, dtype=float).to_numpy()


def less_fit(columns, on):
    columns = np.asarray(columns, dtype=float)
    return columns - on @ np.linalg.lstsq(on, columns)[0]


def adjusted(residual, group, pool):
    """Each group's mean residual over √(1 − h), where h is its share of the pool."""
    residual = pd.Series(residual, group.index)
    mean = residual.groupby(group).transform("mean")
    share = group.groupby(group).transform("size") / pool.groupby(pool).transform("size")
    return (residual - mean + mean / np.sqrt((1 - share).where(share < 1, 1))).to_numpy()


def adjusted_errors(regressors, residual, group, pool):
    """`regressors` hold the pools' dummies. For 2SLS, they are the fitted ones."""
    sums = dummies(group).T @ (regressors * adjusted(residual, group, pool)[:, None])
    influence = sums @ np.linalg.inv(regressors.T @ regressors)
    return np.sqrt((influence**2).sum(axis=0) * len(sums) / (len(sums) - 1))
