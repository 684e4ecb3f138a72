from peersim.fitting.permutation import PermutationTest  # noqa: F401  # MOVED
