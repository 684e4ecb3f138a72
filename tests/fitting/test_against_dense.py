"""`fit` with any mix of terms and options, against one dense normal vector."""

from dataclasses import replace
from functools import partial

import dense
import dense_field
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import peersim

TERMS = ["x", "peer(x)", "w", "Intercept"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(32))
def test_the_estimate_is_a_maximum_with_the_dense_standard_errors(seed):
    rng = np.random.default_rng(seed)
    pools, missing, categories, restricted, group_effect = rng.random(5) < [0.6, 0.6, 0.4, 0.6, 0.7]
    data = dense_field.draw(
        seed, 36, per_pool=4 * pools, missing=0.2 * missing, categories=1 + categories
    )
    used = [j for j in range(data.z.shape[1]) if seed >> j & 1]
    terms = [TERMS[j] for j in used]
    group = data.group
    frame = pd.DataFrame(
        {
            "y": np.where(data.seen, data.y, np.nan),
            "x": data.z[:, 0],
            "w": data.z[:, 2],
            "group": group,
            "kind": data.category[group],
            "school": data.pool[group] if pools else 0,
        }
    ).sample(frac=1, random_state=seed)
    right = " + ".join(["1" if pools else "0", *terms]).replace("Intercept", "1")
    result = peersim.fit(
        f"y ~ {right}{' | school' * int(pools)}",
        frame,
        group="group",
        category="kind" if categories else None,
        likelihood="restricted" if restricted else "full",
        missing="model",
        group_effect=bool(group_effect),
        se="normal",
    )

    data = replace(
        data, z=data.z[:, used], group_effect=int(group_effect), varying=sum(j < 2 for j in used)
    )
    names = [name for name in result.params.index if name not in TERMS] + terms
    delta, loglik = result.params[names].to_numpy(), partial(data.loglik, restricted=restricted)
    assert result.loglik == pytest.approx(loglik(delta), abs=1e-6)
    errors = np.sqrt(np.diag(np.linalg.inv(data.information(delta, restricted))))
    assert_allclose(result.std_errors[names], errors, rtol=1e-4)
    slope = dense.jacobian(loglik, delta) * errors
    on_bound = np.isin(delta, (-1, 0))
    assert_allclose(slope[~on_bound], 0, atol=1e-3)
    assert (slope[on_bound] < 0).all()
    assert result.lr_test(delta[0]).statistic == pytest.approx(0, abs=1e-6)
