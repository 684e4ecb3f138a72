# Table 1: small groups, x1 and x2 independent.
groups: [50, 100, 200, 400, 800, 1600]
replications: 5000
group_size: {distribution: uniform, low: 2, high: 6}
covariates: distinct
lambda: 0.5
beta: [1, 1, 1, 1]
group_effect: {distribution: normal, variance: 0.25}
error: {distribution: normal, variance: 1}
estimators:
  - {method: qmle, bounds: free, fallback: false, tests: []}
  - {method: cmle, se: normal}
