"""What tables and plots call the statistics and the estimators."""

from peersim.inference import registry

STATISTICS = {
    "median": "Median",
    "robust_sd": "Robust s.d.",
    "sd": "S.d.",
    "median_se": "Median s.e.",
    "mean": "Mean",
    "bias": "Bias",
    "rmse": "RMSE",
    "coverage": "Coverage",
    "rejection": "Wald test",
    **{
        f"{name}_rejection": test.label[0].upper() + test.label[1:]
        for name, test in registry.ALL_TESTS.items()
    },
    "hansen_rejection": "Hansen test",
}
TESTS = tuple(name for name in STATISTICS if name.endswith("rejection"))

_ACRONYMS = ("qmle", "cmle", "gmm")


def estimator_label(name: str) -> str:
    """Return an acronym in capitals, and any other label as it is."""
    return name.upper() if name in _ACRONYMS else name
