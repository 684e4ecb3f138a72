# Every estimator on the same samples, with and without a peer effect: the design of Table 7.
groups: 300
replications: 1000
group_size: {distribution: uniform, low: 2, high: 6}
covariates: same
error: {variance: [0.5, 1.5]}
sweep:
  lambda: [0, 0.3]
cases:
  - label: no pools
    estimators: [naive_ols, 2sls, graham, cmle, gmm, {method: qmle, tests: [], intervals: [lr]}]
  - label: pools of 3 groups
    pools: {groups: 3}
    estimators:  # GMM takes no pools.
      - naive_ols
      - 2sls
      - graham
      - cmle
      - {method: qmle, label: "QMLE, dummies", tests: [], likelihood: full}
      - {method: qmle, tests: [], intervals: [lr]}

tables:
  - name: estimates
    caption: Every estimator of λ, on the same samples
    panels: [case, lambda]
    rows: [estimator]
    columns: [statistic]
    parameters: [lambda]
    statistics: [q05, q25, median, q75, q95, robust_sd, robust_sd_ratio, coverage, lr_coverage]
    baseline: qmle
    labels: &names {naive_ols: Naive OLS, 2sls: 2SLS, graham: Graham}
    percent: true
plots:
  - name: estimates
    caption: Every estimator of λ, on the same samples
    x: estimator
    lines: [lambda]
    panels: [statistic, case]
    parameters: [lambda]
    statistics: [median_bias, robust_sd]
    labels: *names
