# Classes of two sizes, skewed errors, and a larger error variance in the small classes.
groups: [100, 400]
replications: 2000
seed: 1
group_size: {distribution: table, sizes: [13, 16, 22, 25], weights: [0.2, 0.2, 0.3, 0.3]}
category_from_size: [18]
covariates: distinct
lambda: 0.3
error: {distribution: skew_normal, shape: 4, variance: [1.2, 1]}
estimators:
  - qmle
  - cmle
