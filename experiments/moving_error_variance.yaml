# Does the robust likelihood ratio keep its size where σ²ε moves with the size of the group?
replications: 2000
covariates: same
cases:
  - {label: Sizes 2 to 8, groups: 400, group_size: {distribution: uniform, low: 2, high: 8}}
  - {label: Sizes 13 to 25, groups: 300, group_size: {distribution: uniform, low: 13, high: 25}}
sweep:
  error: [normal, {distribution: student_t, df: 6}]
  error.size_ratio: [1.5, 0.6666666666666666]  # the variance at the largest size over the smallest's
  lambda: [0, 0.3]
  pools: [null, {groups: 4}]
estimators:
  - {method: qmle, label: With the option, error_variance: size, tests: [robust_lr]}
  - {method: qmle, label: Without, tests: [robust_lr]}

tables:
  - name: size
    caption: Size of the robust likelihood ratio where σ²ε moves with the size of the group
    panels: [case, groups]
    rows: [error.size_ratio, lambda, pools, error]
    columns: [estimator]
    parameters: [lambda]
    statistics: [robust_lr_rejection]
    labels:
      error.size_ratio: Ratio of variances
      0.6666666666666666: 2/3
    notes: ["The option is error_variance: size. The ratio is of the largest groups to the smallest."]
    percent: true
