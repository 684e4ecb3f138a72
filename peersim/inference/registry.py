"""The tests on a likelihood's fit, by the names that the option `tests` takes."""

from peersim.inference import likelihood_ratio, score, specification
from peersim.inference.fit import Test

TESTS = {
    "score": Test(score.score_test, of_lambda=True),
    "score_set": Test(score.score_set_test, of_lambda=True, interval="score set"),
    "lr": Test(likelihood_ratio.lr_test, of_lambda=True),
    "robust_lr": Test(likelihood_ratio.robust_lr_test, of_lambda=True, interval="LR interval"),
    "hausman": Test(specification.hausman, require=specification.require_hausman),
    "equal_variances": Test(
        specification.equal_variances, require=specification.require_categories
    ),
}
