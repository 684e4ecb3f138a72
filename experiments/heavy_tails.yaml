# Do the intervals for λ keep their level under lognormal errors, where the covariates say little of λ?
groups: [100, 400, 4000]
replications: 2000
group_size: {distribution: uniform, low: 2, high: 6}
variables: {girl: {distribution: bernoulli, p: 0.5}, x: normal}
formula: y ~ x + peer(x) + girl
lambda: 0
error: lognormal
cases:
  - {label: x and peer(x), beta: {x: 1, peer(x): 0.5}}
  - {label: none}
estimators:
  - {method: qmle, intervals: [lr], tests: [score_set]}

tables:
  - name: coverage
    caption: The three intervals for λ under lognormal errors
    rows: [case, groups]
    columns: [statistic]
    parameters: [lambda]
    statistics: [coverage, lr_coverage, score_set_rejection]
    labels: {case: Terms with an effect, score_set_rejection: Score set misses}
    percent: true
