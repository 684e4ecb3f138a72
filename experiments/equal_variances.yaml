# The size and the power of the test of equal variances, with two categories of groups.
# GMM allows for the categories, so Hansen's test should keep its size throughout.
groups: [50, 200, 800]
replications: 2000
lambda: 0.5
cases:
  - {label: normal}
  - label: t(6)
    error: {distribution: student_t, df: 6}
    group_effect: {distribution: student_t, df: 6}
sweep:
  group_size:
    - {distribution: uniform, low: 2, high: 6}
    - {distribution: uniform, low: 13, high: 25}
  error.variance: [[1, 1], [1, 1.1], [1, 1.3], [1, 2], [0.5, 3]]
estimators:
  - {method: qmle, tests: [equal_variances]}
  - gmm

tables:
  - name: rejections
    caption: The test of equal variances and Hansen's test, by the two categories' variances
    panels: [statistic, estimator]
    rows: [group_size, case, groups]
    columns: [error.variance]
    parameters: [lambda]
    statistics: [equal_variances_rejection, hansen_rejection]
    labels: {case: Errors}
    notes: ["The variances are equal in the first column. GMM's model is true in every column."]
    percent: true
