# Every estimator on the same samples, with and without a peer effect: the design of Table 7.
groups: 300
replications: 1000
group_size: {distribution: uniform, low: 2, high: 6}
covariates: same
error: {variance: [0.5, 1.5]}
lambda: 0
sweep:
  lambda: [0, 0.3]
estimators:
  - naive_ols
  - 2sls
  - graham
  - cmle
  - gmm
  - {method: qmle, tests: [robust_lr]}
