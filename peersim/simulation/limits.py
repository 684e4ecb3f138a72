"""The largest experiments that peersim accepts. docs/experiment-file.md states them."""

GROUPS = 1_000_000
GROUP_SIZE = 10_000
ROWS = 20_000_000  # in one sample, on average
CATEGORIES = 100
CELLS = 20_000
REPLICATIONS = 10_000_000
GROUP_COUNTS = 100  # entries of `groups`
ESTIMATORS = 100
CASES = 1_000
LABEL_LENGTH = 200  # of a case
DESIGNS = 5_000  # of one experiment: its cases times the points of its sweep
REPORTS = 100  # tables, or plots, of one experiment
TABLE_CELLS = 10_000
PLOT_PANELS = 24
PLOT_LINES = 12
JOBS = 1024
CONFIG_BYTES = 1_000_000
CONFIG_DEPTH = 20
CONFIG_VALUES = 50_000  # after YAML's aliases are expanded
# Gram matrices square this ratio of the outcome's size to the errors', out of 16 digits.
SIGNAL_TO_NOISE = 1e5
