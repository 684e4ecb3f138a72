# Size and coverage where groups were formed within pools, and some outcomes are missing.
groups: 400
replications: 2000
group_size: {distribution: uniform, low: 2, high: 6}
covariates: same
lambda: 0.3
cases:
  - {label: normal}
  - label: t(6)
    error: {distribution: student_t, df: 6}
    group_effect: {distribution: student_t, df: 6}
  - label: skewed
    error: {distribution: skew_normal, shape: 10}
    group_effect: {distribution: skew_normal, shape: 10}
sweep:
  pools.groups: [2, 4, 10]
  missing_outcomes: [0, 0.3]
estimators:
  - {method: qmle, label: Absorbed, tests: [score, hausman], intervals: [lr]}
  - {method: qmle, label: Dropped rows, missing: drop}
  - {method: qmle, label: Dummies, missing: drop, likelihood: full}  # the same fit as with C(pool)

tables:
  - name: coverage
    caption: Coverage with pools and missing outcomes
    rows: [statistic, parameter]
    columns: [estimator, missing_outcomes]
    range_over: [pools.groups, case]
    parameters: [lambda, beta2, beta3, beta4]
    statistics: [lr_coverage, coverage]
    labels: {case: Errors, pools.groups: Groups in a pool, beta2: x1, beta3: peer(x2), beta4: x3}
    percent: true
  - name: conditions
    caption: Estimates and tests of λ with pools and missing outcomes, in each condition
    panels: [estimator]
    rows: [pools.groups, missing_outcomes, case]
    columns: [statistic]
    parameters: [lambda]
    statistics: [median, robust_sd, lr_coverage, score_rejection, hausman_rejection]
    labels: {case: Errors, pools.groups: Groups in a pool}
    percent: true
