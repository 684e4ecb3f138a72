# Table 6: t(6) errors, with 0.75 times the variances that the paper states.
# Its figures match only these; see docs/replication.md and student_t_as_described.yaml.
groups: [50, 100, 200, 400, 800, 1600]
replications: 5000
group_size: {distribution: uniform, low: 2, high: 6}
covariates: same
lambda: 0.5
beta: [1, 1, 1, 1]
group_effect: {distribution: student_t, df: 6, variance: 0.1875}
error: {distribution: student_t, df: 6, variance: 0.75}
estimators:
  - {method: qmle, bounds: free, fallback: false, tests: []}
  - {method: cmle, se: normal}
