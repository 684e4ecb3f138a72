"""A synthetic field experiment to try peersim on."""

import numpy as np
import pandas as pd

_SCHOOLS, _TEAMS_IN_A_SCHOOL = 50, 8


def example_data() -> pd.DataFrame:
    """Return a small synthetic field experiment, whose true λ is 0.3. It is always the same.

    In each of 50 schools, pupils are placed at random in eight study teams of 2 to 6, and every
    second team gets a tutor. A tenth of the pupils miss the final test. The scores follow

        score = 0.3 peer(score) + 6 baseline + 2 peer(baseline) + 3 tutor + school + α + ε

    with normal α and ε of variances 4 and 25. `peersim example-data` prints the same data as CSV.

    Returns
    -------
    pandas.DataFrame
        A row for each pupil, with `school`, `team`, `tutor`, `baseline` and `score`.

    Examples
    --------
    >>> import peersim
    >>> pupils = peersim.example_data()
    >>> pupils["school"].nunique(), pupils["team"].nunique()
    (50, 400)
    """
    rng = np.random.RandomState(0)  # Unlike a Generator's, its draws are fixed across versions.
    school_effects = rng.normal(35, 4, _SCHOOLS)
    rows = []
    for team in range(_SCHOOLS * _TEAMS_IN_A_SCHOOL):
        school, tutor, size = team // _TEAMS_IN_A_SCHOOL, team % 2, rng.randint(2, 7)
        peer = (1 - np.eye(size)) / (size - 1)
        baseline = rng.normal(size=size).round(2)
        mean = 6 * baseline + 2 * peer @ baseline + 3 * tutor + school_effects[school]
        shocks = rng.normal(0, 2) + rng.normal(0, 5, size)
        score = np.linalg.solve(np.eye(size) - 0.3 * peer, mean + shocks).round(1)
        score[rng.uniform(size=size) < 0.1] = np.nan
        rows += [(school + 1, team + 1, tutor, *own) for own in zip(baseline, score, strict=True)]
    return pd.DataFrame(rows, columns=["school", "team", "tutor", "baseline", "score"])
