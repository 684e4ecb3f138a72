# As anderson_rubin.yaml with strong instruments. With `cluster_by`, the test is not adjusted for pools.
replications: 2000  # Clustered samples are fitted one by one, and the test is far from its size.
group_size: {distribution: uniform, low: 2, high: 6}
error: {distribution: student_t, df: 6}
lambda: 0
estimators:
  - {method: 2sls, tests: [anderson_rubin], cluster_by: group}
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
  - {label: "40 groups of 2 to 6, in pools of 10", groups: 40, pools.groups: 10}
  - {label: "24 groups of 13 to 25, in pools of 3", groups: 24, group_size: *large, pools.groups: 3}

tables:
  - name: size
    caption: Size of the conventional Anderson–Rubin test, clustered by group
    rows: [case, groups]
    columns: [statistic]
    parameters: [lambda]
    statistics: [anderson_rubin_rejection]
    percent: true
