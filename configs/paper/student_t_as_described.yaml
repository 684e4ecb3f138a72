# Table 6's t(6) design with the variances that the paper's text states. The published figures
# do not match it, so `peersim replicate` leaves it out; see docs/replication.md.
groups: [50, 100, 200, 400, 800, 1600]
replications: 5000
group_size: {distribution: uniform, low: 2, high: 6}
covariates: same
lambda: 0.5
beta: [1, 1, 1, 1]
group_effect: {distribution: student_t, df: 6, variance: 0.25}
error: {distribution: student_t, df: 6, variance: 1}
estimators:
  - {method: qmle, bounds: free, fallback: false, tests: []}
  - {method: cmle, se: normal}
