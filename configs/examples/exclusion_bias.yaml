# Caeyers and Fafchamps, "Exclusion bias in the estimation of peer effects". Pools of n members are
# split at random into groups in which each has k peers. With no peer effect and no group effect,
# least squares with the pools' effects tends to -k / (n - k).
replications: 1000
groups: 1000
formula: y ~ 1 | pool
lambda: 0
group_effect: {variance: 0}
cases:
  - {label: "n = 10, k = 1: −0.111", group_size: {distribution: fixed, size: 2}, pools: {groups: 5}}
  - {label: "n = 20, k = 4: −0.250", group_size: {distribution: fixed, size: 5}, pools: {groups: 4}}
  - {label: "n = 20, k = 9: −0.818", group_size: {distribution: fixed, size: 10}, pools: {groups: 2}}
  - {label: "n = 50, k = 4: −0.087", group_size: {distribution: fixed, size: 5}, pools: {groups: 10}}
estimators:
  - {method: naive_ols, label: Naive OLS}
  - {method: qmle, label: QMLE, group_effect: false}
tables:
  - name: exclusion_bias
    caption: Estimates of λ where there is no peer effect
    rows: [case]
    columns: [estimator, statistic]
    parameters: [lambda]
    statistics: [mean, coverage]
    labels: {case: "Design, and the limit of OLS"}
    mcse: true
