# How often Wald's test rejects a true zero that rests on few members or few groups.
groups: 240
replications: 1000
group_size: {distribution: uniform, low: 2, high: 6}
pools: {groups: 6, variance: 0}
variables:
  x: {distribution: normal}
formula: y ~ x + C(z) | pool
beta: {x: 1}
lambda: 0
cases:  # Each draws its own z, which has no effect.
  - {label: a dummy of 2 members, variables.z: {distribution: lottery, count: 2}}
  - {label: a dummy of 3 members, variables.z: {distribution: lottery, count: 3}}
  - {label: a dummy of 5 members, variables.z: {distribution: lottery, count: 5}}
  - {label: a dummy of 10 members, variables.z: {distribution: lottery, count: 10}}
  - {label: a dummy of 20 members, variables.z: {distribution: lottery, count: 20}}
  - {label: a dummy of 2 groups, variables.z: {distribution: lottery, count: 2, per: group}}
  - {label: a dummy of 3 groups, variables.z: {distribution: lottery, count: 3, per: group}}
  - {label: a dummy of 5 groups, variables.z: {distribution: lottery, count: 5, per: group}}
  - {label: a dummy of 10 groups, variables.z: {distribution: lottery, count: 10, per: group}}
  - label: 11 dummies of members
    variables.u: {distribution: uniform, low: 0, high: 12}
    variables.z: u // 1
  - label: 11 dummies of groups
    variables.u: {distribution: uniform, low: 0, high: 12, per: group}
    variables.z: u // 1
estimators:  # C(z) alone says that the coefficients of all its levels are 0.
  - {method: qmle, wald_test: C(z)}
  - {method: reduced_form, label: Reduced form, wald_test: C(z)}
  - {method: qmle, label: "QMLE, by pool", cluster_by: pool, wald_test: C(z)}
  - {method: reduced_form, label: "Reduced form, by pool", cluster_by: pool, wald_test: C(z)}

tables:
  - name: size
    caption: Size of Wald's test where it rests on few members or groups
    panels: [statistic]
    rows: [case]
    columns: [estimator]
    statistics: [wald_test_rejection, wald_test_undefined]
    labels: {case: Tested}
    percent: true
