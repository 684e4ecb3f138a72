# Does the CMLE need clustered standard errors under heavy tails? The t(6) design of Table 6.
groups: [50, 100, 200, 400, 800, 1600]
replications: 5000
group_size: {distribution: uniform, low: 2, high: 6}
covariates: same
lambda: 0.5
error: {distribution: student_t, df: 6, variance: 0.75}
group_effect: {distribution: student_t, df: 6, variance: 0.1875}
estimators:
  - {method: cmle, label: Lee's errors, se: normal}
  - {method: cmle, label: Clustered errors, se: cluster}

tables:
  - name: size
    caption: Size of the CMLE's Wald test under t(6) errors
    rows: [groups]
    columns: [estimator]
    parameters: [lambda]
    statistics: [rejection]
    percent: true
