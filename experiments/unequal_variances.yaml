# Do the tests of λ keep their size where two categories' variances differ more than the paper's?
groups: [50, 100, 400]
replications: 5000
group_size: {distribution: uniform, low: 2, high: 6}
covariates: same
lambda: 0.5
sweep:
  error.variance: [[0.5, 3], [0.1, 10]]
estimators:
  - {method: qmle, label: QMLE, tests: [score, score_set, lr, robust_lr]}
  - {method: qmle, label: paper, bounds: free, fallback: false, score_variance: moments}

tables:
  - name: size
    caption: Size of the tests of λ, with variances that differ more than the paper's
    rows: [error.variance, groups]
    columns: [estimator, statistic]
    parameters: [lambda]
    statistics: [rejection, score_rejection, score_set_rejection, lr_rejection, robust_lr_rejection]
    percent: true
