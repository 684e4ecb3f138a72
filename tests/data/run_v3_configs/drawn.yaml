replications: 6
group_size: {distribution: uniform, low: 2, high: 6}
variables:
  girl: {distribution: bernoulli, p: 0.5}
  x: normal
  noise: {distribution: normal, variance: 0.5, per: group}
  seen: x + noise
formula: y ~ x + peer(x) + girl
beta: {x: 1, peer(x): 0.5}
lambda: 0.3
nulls: {peer(x): 0}
level: 0.9
cases:
  - {label: few, groups: 40}
  - {label: gaps, groups: 60, missing_outcomes: 0.1}
estimators:
  - {method: qmle, intervals: [lr, score, cautious]}
  - {method: 2sls, formula: y ~ seen, intervals: [anderson_rubin], truth: {seen: 1}}
tables:
  - name: main
    rows: [case]
    columns: [estimator, statistic]
    parameters: [lambda]
    statistics: [bias, rmse_ratio, lr_coverage, cautious_length, anderson_rubin_coverage]
    baseline: qmle
