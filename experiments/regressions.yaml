# How often the reduced form rejects that peer(x2) has no effect, where that is true and pools are small.
replications: 10000
group_size: {distribution: uniform, low: 2, high: 6}
error: {distribution: student_t, df: 6}
lambda: 0
covariates: same
beta: [1, 1, 0, 1]
estimators:
  - &conventional {method: reduced_form, label: Conventional, se: cluster}
  - {method: reduced_form, label: Adjusted}
cases:
  - label: 200 groups of 4, in pools of 2
    groups: 200
    group_size: {distribution: uniform, low: 4, high: 4}
    pools.groups: 2
  - {label: "200 groups of 2 to 6, in pools of 4", groups: 200, pools.groups: 4}
  - {label: "120 groups of 2 to 6, in pools of 2", groups: 120, pools.groups: 2}
  - {label: "120 groups of 2 to 6, in pools of 4", groups: 120, pools.groups: 4}
  - label: 120 groups of 13 to 25, in pools of 2
    groups: 120
    group_size: &large {distribution: uniform, low: 13, high: 25}
    pools.groups: 2
  - {label: "300 groups of 13 to 25, in pools of 4", groups: 300, group_size: *large, pools.groups: 4}
  - label: 40 groups of 2 to 6, in pools of 10
    groups: 40
    pools.groups: 10
    estimators: &permuting  # With fewer than 50 groups, a fit advises the permutation test.
      - *conventional
      - {method: reduced_form, label: Adjusted, permutation_test: {term: peer(x2), permutations: 199}}
  - label: 24 groups of 13 to 25, in pools of 3
    groups: 24
    group_size: *large
    pools.groups: 3
    estimators: *permuting

tables:
  - name: size
    caption: Size of the reduced form's tests of peer(x2), with conventional and adjusted errors
    rows: [case, groups]
    columns: [estimator, statistic]
    parameters: [beta3]
    statistics: [rejection, permutation_test_rejection]
    labels: {beta3: peer(x2)}
    percent: true
