# Why do Wald's intervals for the coefficients run short in pools.yaml? One of its worst conditions,
# with one thing changed at a time.
groups: 400
replications: 10000
group_size: {distribution: uniform, low: 2, high: 6}
covariates: same
lambda: 0.3
pools: {groups: 4}
missing_outcomes: 0.3
estimators: [{method: qmle, tests: []}]
cases:
  - {label: none}
  - {label: standard errors that assume normality, estimators: [{method: qmle, tests: [], se: normal}]}
  - {label: x2 independent of x1, covariates: distinct}
  - {label: four times as many groups, groups: 1600}

tables:
  - name: coverage
    caption: Wald's intervals in pools of 4 groups, with 30% of outcomes missing
    rows: [case]
    columns: [parameter]
    parameters: [beta2, beta3, beta4]
    statistics: [coverage]
    labels: {case: Change, beta2: x1, beta3: peer(x2), beta4: x3}
    percent: true
