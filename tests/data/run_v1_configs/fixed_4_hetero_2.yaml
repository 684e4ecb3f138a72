# Table 7: groups of four, so that only the two variances identify lambda.
groups: [50, 100, 200, 400, 800, 1600]
replications: 5000
group_size: {distribution: fixed, size: 4}
covariates: same
lambda: 0.5
beta: [1, 1, 1, 1]
group_effect: {distribution: normal, variance: 0.25}
error: {distribution: normal, variance: [0.5, 1.5]}
estimators:
  - {method: qmle, bounds: free, fallback: false, tests: []}
