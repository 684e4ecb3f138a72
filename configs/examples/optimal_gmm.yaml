# Do GMM's optimal weights beat the QMLE when the errors are skewed or have heavy tails?
groups: [100, 1600]
replications: 4000
group_size: {distribution: uniform, low: 2, high: 6}
lambda: 0.5
sweep:
  covariates: [same, none]
  error:
    - {distribution: normal}
    - {distribution: skew_normal, shape: 10}
    - {distribution: student_t, df: 5}
estimators:
  - {method: qmle, tests: []}
  - {method: gmm, weights: optimal}

tables:
  - name: rmse
    caption: Optimal GMM against the QMLE
    rows: [covariates, error, groups]
    columns: [estimator, statistic]
    parameters: [lambda]
    statistics: [rmse, rmse_ratio, failed]
    baseline: qmle
    mcse: true
