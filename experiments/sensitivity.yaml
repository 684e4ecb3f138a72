# How often do the LR and cautious intervals cover λ when one assumption is wrong? The true model
# has a term that the estimator's formula lacks, and each case says what that term is. A case has the
# same random numbers at every coefficient, so its curve is smooth.
replications: 500
group_size: {distribution: uniform, low: 2, high: 8}
variables:
  x: {distribution: normal}
  smallness: log(8 / group_size()) / log(8 / 2)  # 1 in the smallest groups, and 0 in the largest
formula: y ~ x + omitted
beta: {x: 1}
lambda: 0
sweep:
  beta.omitted: [0, 0.25, 0.5, 0.75]
estimators:
  - {method: qmle, formula: y ~ x, tests: [], intervals: [lr, cautious]}
cases:
  - label: peer(x), sizes 2 to 8
    groups: 400
    variables: {omitted: peer(x)}
  - label: peer(x), sizes 13 to 25
    groups: 300
    group_size: &classes {distribution: uniform, low: 13, high: 25}
    variables: {omitted: peer(x)}

  # Members of a group have similar x, and the group effect follows their mean.
  - label: Sorting, sizes 2 to 8
    groups: 400
    variables: &sorting
      shared: {distribution: normal, variance: 0.25, per: group}
      own: {distribution: normal}
      x: shared + own
      omitted: group_mean(x)
  - label: Sorting, sizes 13 to 25
    groups: 300
    group_size: *classes
    variables: *sorting

  # Noise that fades with size makes a variance fall. Here the estimator has its peer mean.
  - label: σ²ε falls, sizes 2 to 8
    groups: 2000
    variables: {noise: {distribution: normal}, omitted: noise * sqrt(smallness)}
    estimators: &with_peer_mean
      - {method: qmle, formula: y ~ x + peer(x), tests: [], intervals: [lr, cautious]}
  - label: σ²ε falls, sizes 13 to 25
    groups: 300
    group_size: *classes
    variables:
      smallness: log(25 / group_size()) / log(25 / 13)
      noise: {distribution: normal}
      omitted: noise * sqrt(smallness)
    estimators: *with_peer_mean
  - label: σ²α falls, sizes 2 to 8
    groups: 2000
    variables: {noise: {distribution: normal, per: group}, omitted: noise * sqrt(smallness)}
    estimators: *with_peer_mean
  - label: Mean falls, sizes 2 to 8
    groups: 2000
    variables: {omitted: 0.8 * smallness}
    estimators: *with_peer_mean

tables:
  - name: coverage
    caption: Coverage of λ when one assumption is wrong
    panels: [statistic]
    rows: [case, groups]
    columns: [beta.omitted]
    parameters: [lambda]
    statistics: [lr_coverage, cautious_coverage]
    labels: {case: Departure, beta.omitted: b}
    notes: &omitted
      - The estimator omits a term with the coefficient b. What falls does so with the log of group size.
    percent: true
  - name: length
    caption: The price of caution, where the model is right
    rows: [case, groups]
    columns: [statistic]
    parameters: [lambda]
    statistics: [lr_length, cautious_length]
    where: {beta.omitted: 0}
    labels: {case: Design}
    notes: [The estimator's formula has peer(x) only in the last four designs.]
    digits: 2
plots:
  - name: coverage
    caption: Coverage of λ when one assumption is wrong
    x: beta.omitted
    lines: [statistic]
    panels: [case]
    parameters: [lambda]
    statistics: [cautious_coverage, lr_coverage]
    labels: {beta.omitted: b}
    notes: *omitted
