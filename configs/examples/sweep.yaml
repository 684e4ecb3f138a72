# How the size of the peer effect and unequal variances change the QMLE's precision.
groups: [50, 200]
replications: 1000
group_size: {distribution: uniform, low: 4, high: 8}
covariates: same
sweep:
  lambda: [0, 0.3, 0.6]
  error.variance: [1, [0.5, 1.5]]
