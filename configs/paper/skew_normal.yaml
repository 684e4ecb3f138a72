# Table 6: skew-normal errors. The shape is 0.9 / sqrt(1 - 0.9^2).
groups: [50, 100, 200, 400, 800, 1600]
replications: 5000
group_size: {distribution: uniform, low: 2, high: 6}
covariates: same
lambda: 0.5
beta: [1, 1, 1, 1]
group_effect: {distribution: skew_normal, shape: 2.0647416048350564, variance: 0.25}
error: {distribution: skew_normal, shape: 2.0647416048350564, variance: 1}
estimators:
  - {method: qmle, bounds: free, fallback: false, tests: []}
  - {method: cmle, se: normal}
