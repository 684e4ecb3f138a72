from peersim.inference.lambda_tests import score_set  # noqa: F401  # MOVED
