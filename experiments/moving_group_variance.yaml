# Does the robust likelihood ratio keep its size where σ²α moves with the size of the group?
replications: 2000
covariates: same
cases:
  - {label: Sizes 2 to 8, groups: 400, group_size: {distribution: uniform, low: 2, high: 8}}
  - {label: Sizes 13 to 25, groups: 300, group_size: {distribution: uniform, low: 13, high: 25}}
sweep:
  error: [normal, {distribution: student_t, df: 6}]
  group_effect.size_ratio: [2, 0.5]  # the variance at the largest size over the smallest's
  lambda: [0, 0.3]
  pools: [null, {groups: 4}]
estimators:
  - {method: qmle, label: With the option, group_variance: size, tests: [robust_lr]}
  - {method: qmle, label: Without, tests: [robust_lr]}

tables:
  - name: size
    caption: Size of the robust likelihood ratio where σ²α moves with the size of the group
    panels: [case, groups]
    rows: [group_effect.size_ratio, lambda, pools, error]
    columns: [estimator]
    parameters: [lambda]
    statistics: [robust_lr_rejection]
    labels: {group_effect.size_ratio: Ratio of variances}
    notes: ["The option is group_variance: size. The ratio is of the largest groups to the smallest."]
    percent: true
