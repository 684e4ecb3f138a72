# Table 7: two categories whose variances are equal, but are estimated apart.
groups: [50, 100, 200, 400, 800, 1600]
replications: 5000
group_size: {distribution: uniform, low: 2, high: 6}
covariates: same
lambda: 0.5
beta: [1, 1, 1, 1]
group_effect: {distribution: normal, variance: 0.25}
error: {distribution: normal, variance: [1, 1]}
estimators:
  - {method: qmle, bounds: free, fallback: false, tests: []}
