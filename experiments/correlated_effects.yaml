# When is the CMLE the better choice? Table 2's design, with group effects that move with x1.
groups: [200, 1600]
replications: 2000
group_size: {distribution: uniform, low: 2, high: 6}
covariates: same
lambda: 0.5
sweep:
  group_effect_on_x1: [0, 0.25, 0.5]
estimators:
  - {method: qmle, tests: [], intervals: [lr]}
  - cmle

tables:
  - name: estimates
    caption: Estimates of λ where group effects move with a covariate
    rows: [group_effect_on_x1, groups]
    columns: [estimator, statistic]
    parameters: [lambda]
    statistics: [bias, rmse, coverage, lr_coverage]
    labels: {group_effect_on_x1: Slope of α on the mean of x1}
    percent: true
