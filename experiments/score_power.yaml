# Which has more power at equal size, the score test or the paper's Wald test?
groups: [50, 200]
replications: 5000
covariates: same
null_lambda: 0.5
cases:
  - {label: sizes 2 to 6, group_size: {distribution: uniform, low: 2, high: 6}}
  - {label: sizes 13 to 25, group_size: {distribution: uniform, low: 13, high: 25}}
  - label: size 4, two variances
    group_size: {distribution: fixed, size: 4}
    error: {variance: [0.5, 1.5]}
sweep:
  # The condition in which the null is true gives the critical values of the others.
  lambda: [-0.3, 0.1, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8]
estimators:
  - {method: qmle, bounds: free, fallback: false, tests: [score]}

tables:
  - name: power
    caption: Power against λ = 0.5, at a true size of 5%
    rows: [case, groups, statistic]
    columns: [lambda]
    parameters: [lambda]
    statistics: [adjusted_rejection, score_adjusted_rejection]
    labels: &words
      lambda: True λ
      parameter: {lambda: λ}
      adjusted_rejection: Wald test
      score_adjusted_rejection: Score test
    percent: true
plots:
  - name: power
    caption: Power against λ = 0.5, at a true size of 5%
    x: lambda
    lines: [statistic]
    panels: [groups, case]
    parameters: [lambda]
    statistics: [adjusted_rejection, score_adjusted_rejection]
    labels: *words
