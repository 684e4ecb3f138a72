groups: [20, 50]
replications: 12
seed: 5
group_size: {distribution: table, sizes: [3, 5], weights: [1, 2]}
covariates: none
error: {distribution: skew_normal, shape: 2, variance: [0.5, 1.5]}
group_effect: {distribution: student_t, df: 6}
null_lambda: 0
sweep: {lambda: [0, 0.5]}
estimators:
  - {method: qmle, tests: [score, lr]}
  - cmle
  - {method: gmm, weights: optimal}
  - graham
  - wald
