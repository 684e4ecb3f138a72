from peersim.inference.lambda_tests import lr_interval  # noqa: F401  # MOVED
