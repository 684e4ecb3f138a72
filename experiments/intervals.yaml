# The coverage, the length and the pieces of the three intervals for λ that `fit` reports.
replications: 2000
groups: 60
group_size: {distribution: uniform, low: 2, high: 8}
covariates: same
lambda: 0.3
cases:
  - {label: sizes 2 to 8}
  - {label: "sizes 2 to 8, t(6)", error: {distribution: student_t, df: 6}}
  - {label: "sizes 2 to 8, pools of 4", pools: {groups: 4}}
  - {label: sizes 13 to 25, groups: 100, group_size.low: 13, group_size.high: 25}
  - label: sizes 2 to 8, t(6), pools of 2, 20% missing
    groups: 300
    error: {distribution: student_t, df: 6}
    pools: {groups: 2}
    missing_outcomes: 0.2
  - label: sizes 2 to 6, skewed
    groups: 400
    group_size.high: 6
    error: {distribution: skew_normal, shape: 10}
  - label: sizes 2 to 6, lognormal
    groups: [100, 400]
    group_size.high: 6
    error: {distribution: lognormal}
  - label: sizes 2 to 6, lognormal, x2 apart from x1
    groups: [100, 400]
    group_size.high: 6
    covariates: distinct
    error: {distribution: lognormal}
  # With no covariates and large group effects, λ rests on the variances within groups alone.
  - label: sizes 2 to 6, no covariates, σ²α = 5
    groups: 400
    group_size.high: 6
    covariates: none
    group_effect: {variance: 5}
  - label: sizes 2 to 6, no covariates, σ²α = 5, t(6)
    groups: [400, 4000]
    group_size.high: 6
    covariates: none
    group_effect: {variance: 5}
    error: {distribution: student_t, df: 6}
estimators:
  - {method: qmle, tests: [], intervals: [wald, score, lr]}

tables:
  - name: intervals
    caption: The three intervals for λ
    rows: [case, groups]
    columns: [statistic]
    parameters: [lambda]
    statistics:
      [wald_coverage, score_coverage, lr_coverage, wald_length, score_length, lr_length, score_in_pieces, lr_in_pieces]
    labels: {case: Design}
    percent: true
