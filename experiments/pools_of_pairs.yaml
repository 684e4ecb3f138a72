# The study of pools.yaml for pairs, such as roommates. With one size, λ is identified only if there
# is no group effect, so these have none and are fitted without one.
groups: 400
replications: 2000
group_size: {distribution: fixed, size: 2}
covariates: same
lambda: 0.3
group_effect: {variance: 0}
sweep:
  error: [normal, {distribution: student_t, df: 6}, {distribution: skew_normal, shape: 10}]
  pools.groups: [2, 10]
  missing_outcomes: [0, 0.3]
estimators:
  - {method: qmle, label: Absorbed, group_effect: false, intervals: [lr]}
  - {method: qmle, label: Dropped rows, group_effect: false, missing: drop}
  - {method: qmle, label: Dummies, group_effect: false, missing: drop, likelihood: full}

tables:
  - name: coverage
    caption: Coverage for pairs, with pools and missing outcomes
    rows: [statistic, parameter]
    columns: [estimator, missing_outcomes]
    range_over: [pools.groups, error]
    parameters: [lambda, beta2, beta3, beta4]
    statistics: [lr_coverage, coverage]
    labels: {pools.groups: Groups in a pool, beta2: x1, beta3: peer(x2), beta4: x3}
    percent: true
  - name: conditions
    caption: Estimates and tests of λ for pairs, in each condition
    panels: [estimator]
    rows: [pools.groups, missing_outcomes, error]
    columns: [statistic]
    parameters: [lambda]
    statistics: [median, robust_sd, lr_coverage, score_rejection]
    labels: {pools.groups: Groups in a pool}
    percent: true
