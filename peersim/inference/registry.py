"""The tests, by the names that the option `tests` takes."""

from collections import ChainMap
from collections.abc import Iterable

from peersim.inference import specification
from peersim.inference.fit import Test
from peersim.inference.lambda_tests import lr_test, robust_lr_test, score_set_test, score_test

ANDERSON_RUBIN = "anderson_rubin"


# The tests on a likelihood's fit.
TESTS = {
    "score": Test(score_test, "score test", of_lambda=True),
    "score_set": Test(score_set_test, "score set", of_lambda=True, interval="score set"),
    "lr": Test(lr_test, "LR test", of_lambda=True),
    "robust_lr": Test(robust_lr_test, "robust LR test", of_lambda=True, interval="LR interval"),
    "hausman": Test(specification.hausman, "Hausman test", require=specification.require_hausman),
    "equal_variances": Test(
        specification.equal_variances,
        "equal-variances test",
        require=specification.require_categories,
    ),
}
_ON_FIRST_STAGE = {
    ANDERSON_RUBIN: Test(
        lambda first_stage, null, level: first_stage.anderson_rubin(null),
        "Anderson–Rubin test",
        of_lambda=True,
        interval="AR interval",
    )
}
ALL_TESTS = ChainMap(_ON_FIRST_STAGE, TESTS)


def has_lambda_test(tests: Iterable[str]) -> bool:
    return any(ALL_TESTS[test].of_lambda for test in tests)
