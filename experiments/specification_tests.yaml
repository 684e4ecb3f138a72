# The size and the power of the Hausman and Hansen tests, as group effects come to move with x1.
groups: [50, 200, 800]
replications: 2000
lambda: 0.5
cases:
  - {label: normal}
  - label: t(6)
    error: {distribution: student_t, df: 6}
    group_effect: {distribution: student_t, df: 6}
sweep:
  group_size:
    - {distribution: uniform, low: 2, high: 6}
    - {distribution: uniform, low: 13, high: 25}
  group_effect_on_x1: [0, 0.25, 0.5]
estimators:
  - {method: qmle, tests: [hausman]}
  - {method: gmm, label: constant, instruments: constant}  # Hansen's test comes with every GMM fit.
  - {method: gmm, label: cells, instruments: cells}

tables:
  - name: rejections
    caption: The Hausman and Hansen tests, by the slope of α on the group's mean of x1
    panels: [statistic, estimator]
    rows: [group_size, case, groups]
    columns: [group_effect_on_x1]
    parameters: [lambda]
    statistics: [hausman_rejection, hansen_rejection]
    labels:
      case: Errors
      group_effect_on_x1: Slope
      constant: GMM with constant instruments
      cells: GMM with an instrument for each cell
    notes: [The model is true at a slope of 0.]
    percent: true
