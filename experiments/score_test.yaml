# Do the tests of λ keep their size, and the intervals their level, in the paper's 84 conditions?
# The cases are the designs of configs/paper/, so these are the very samples of its tables.
groups: [50, 100, 200, 400, 800, 1600]
replications: 5000
group_size: {distribution: uniform, low: 2, high: 6}
covariates: same
lambda: 0.5
cases:
  - {label: "2 to 6, x2 apart from x1", covariates: distinct}
  - {label: 2 to 6}
  - {label: "13 to 25, x2 apart from x1", group_size.low: 13, group_size.high: 25, covariates: distinct}
  - {label: 13 to 25, group_size.low: 13, group_size.high: 25}
  - {label: 3 to 5, group_size.low: 3, group_size.high: 5}
  - {label: 4 to 8, group_size.low: 4, group_size.high: 8}
  - {label: 8 to 30, group_size.low: 8, group_size.high: 30}
  - {label: 10 to 22, group_size.low: 10, group_size.high: 22}
  - label: 2 to 6, skewed
    error: {distribution: skew_normal, shape: 2.0647416048350564}
    group_effect: {distribution: skew_normal, shape: 2.0647416048350564}
  - label: 2 to 6, t(6)
    error: {distribution: student_t, df: 6, variance: 0.75}
    group_effect: {distribution: student_t, df: 6, variance: 0.1875}
  - {label: "2 to 6, two variances", error.variance: [0.5, 1.5]}
  - {label: "2 to 6, two equal variances", error.variance: [1, 1]}
  - label: 4, two variances
    group_size: {distribution: fixed, size: 4}
    error.variance: [0.5, 1.5]
  - label: 4, four variances
    group_size: {distribution: fixed, size: 4}
    error.variance: [0.4, 0.8, 1.2, 1.6]
estimators:
  # A whole score set takes hundreds of tests. `score_set` asks only whether it holds the true λ.
  - {method: qmle, label: QMLE, tests: [score, score_set, lr, robust_lr], intervals: [lr]}
  - {method: qmle, label: paper, bounds: free, fallback: false, score_variance: moments}
  - {method: qmle, label: groups, se: normal, score_variance: groups}
  - {method: qmle, label: restricted, se: normal, likelihood: restricted, tests: [lr]}

tables:
  - name: coverage
    caption: The three intervals for λ, over the paper's 84 conditions
    rows: [statistic]
    range_over: [case, groups]
    estimators: [QMLE]
    parameters: [lambda]
    statistics: [coverage, lr_coverage, score_set_rejection]
    labels: {score_set_rejection: Score set misses}
    percent: true
  - name: size
    caption: Size of the tests of λ, over the paper's 14 designs
    rows: [statistic, estimator]
    columns: [groups]
    range_over: [case]
    parameters: [lambda]
    statistics: &tests [rejection, score_rejection, score_set_rejection, lr_rejection, robust_lr_rejection]
    notes: &fits
      - "QMLE has the defaults of fit. paper releases the bounds, and has score_variance: moments. groups and restricted have se: normal, and score_variance: groups or likelihood: restricted."
    percent: true
  - name: conditions
    caption: Size of the tests of λ, in each of the paper's 84 conditions
    rows: [case, groups]
    columns: [statistic, estimator]
    parameters: [lambda]
    statistics: *tests
    labels: {case: Sizes and design}
    notes: *fits
    percent: true
plots:
  - name: size
    caption: Rejections of a true λ, over the paper's 14 designs
    x: groups
    panels: [statistic]
    range_over: [case]
    estimators: [QMLE]
    parameters: [lambda]
    statistics: [rejection, score_rejection, robust_lr_rejection]
