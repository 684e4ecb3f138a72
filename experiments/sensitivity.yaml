# How often do the LR, cautious and joint intervals cover λ when assumptions fail, and how long are
# they? A case's label names its departures. All cases have the same random numbers.
replications: 1000
groups: 2000
variables: {x: normal, seen: x, hidden: 0 * x}  # The estimators get `seen`, and never `hidden`.
formula: y ~ x + peer(x) + group_mean(x) + log(group_size()) + hidden
beta: {x: 1, hidden: 1}
lambda: 0.1
sweep:
  group_size: [{distribution: uniform, low: 2, high: 8}, {distribution: uniform, low: 13, high: 25}]
estimators:
  - &with {method: qmle, label: With peer(x), formula: y ~ seen + peer(seen), tests: [], intervals: [lr, cautious, joint]}
  - &without {<<: *with, label: Without peer(x), formula: y ~ seen}
cases:
  - {label: Nothing, groups: [400, 2000]}

  # The five rows of a default fit: each alone, in pairs, and all together.
  - &peers {label: Peers' x, beta.peer(x): 0.5}
  - &sorting {label: Sorting, beta.group_mean(x): 0.75}
  - &mean {label: Mean, beta.log(group_size()): -0.4}
  - &error {label: σ²ε, error.size_ratio: 0.5}
  - &group {label: σ²α, group_effect.size_ratio: 0.25}
  - {<<: [*peers, *sorting], label: Peers' x + sorting}
  - {<<: [*peers, *mean], label: Peers' x + mean}
  - {<<: [*peers, *error], label: Peers' x + σ²ε}
  - {<<: [*peers, *group], label: Peers' x + σ²α}
  - {<<: [*sorting, *mean], label: Sorting + mean}
  - {<<: [*sorting, *error], label: Sorting + σ²ε}
  - {<<: [*sorting, *group], label: Sorting + σ²α}
  - {<<: [*mean, *error], label: Mean + σ²ε}
  - {<<: [*mean, *group], label: Mean + σ²α}
  - {<<: [*error, *group], label: σ²ε + σ²α}
  - &all {<<: [*peers, *sorting, *mean, *error, *group], label: All five, groups: [400, 2000]}
  - {<<: *all, label: "All five, skewed errors", groups: 2000, error.distribution: chi_square, error.df: 4}
  - <<: *all
    label: All five, in pools of 8
    groups: 400
    pools: {groups: 8, variance: 1}
    formula: y ~ x + peer(x) + group_mean(x) + log(group_size()) + hidden | pool
    estimators:
      - {<<: *with, formula: y ~ seen + peer(seen) | pool}
      - {<<: *without, formula: y ~ seen | pool}

  # The row of a fit with categories. These are unrelated to size.
  - &category {label: Category, error.variance: [1, 2], group_effect.variance: [0.1, 0.4]}
  - {<<: [*category, *peers], label: Category + peers' x}
  - {<<: [*category, *sorting], label: Category + sorting}
  - {<<: [*category, *mean], label: Category + mean}
  - {<<: [*category, *error], label: Category + σ²ε}
  - {<<: [*category, *group], label: Category + σ²α}
  - {<<: [*category, *all], label: Category + all five, groups: 2000}

  # The row of a fit that has no group effect.
  - &shocks
    label: Shocks
    estimators: [{<<: *with, group_effect: false}, {<<: *without, group_effect: false}]
  - {<<: [*shocks, *peers], label: Shocks + peers' x}
  - {<<: [*shocks, *sorting], label: Shocks + sorting}
  - {<<: [*shocks, *mean], label: Shocks + mean}
  - {<<: [*shocks, *error], label: Shocks + σ²ε}
  - {<<: [*shocks, *group], label: Shocks + σ²α}
  - {<<: [*shocks, *all], label: Shocks + all five, groups: 2000}

  # What no row allows for.
  - &noisy {label: Measurement error, variables: {noise: normal, seen: x + sqrt(3 / 7) * noise}}
  - {<<: [*noisy, *peers], label: Measurement error + peers' x}
  - {label: Members with no row, missing_outcomes: 0.3}
  - {label: Balanced groups, variables: {trait: normal, hidden: trait - group_mean(trait)}}
  - label: Other shapes
    variables:
      own: normal
      shared: {distribution: normal, per: group}
      hidden: group_mean(x)**2 + (1 + 2 * own + shared) / group_size()

tables:
  - &table
    name: coverage
    caption: Coverage of λ when assumptions fail
    panels: [group_size]
    rows: [case, groups]
    columns: [estimator, statistic]
    parameters: [lambda]
    statistics: [lr_coverage, cautious_coverage, joint_coverage]
    labels: {case: What is wrong, groups: Groups, lr_coverage: LR, cautious_coverage: Cautious, joint_coverage: Joint}
    percent: true
    notes:
      - "Peers' x: peer(x) has an effect. Sorting: the group effect follows the group's mean of x. Mean, σ²ε and σ²α: these fall with the log of group size."
      - "Category: σ²α and σ²ε differ between two categories. Shocks: the fit has no group effect, though the data do."
      - "Measurement error: x has a reliability of 0.7. Members with no row: 30% of them. Balanced groups: an unseen trait that affects the outcome has the same mean in every group."
      - "Other shapes: the group effect follows the square of the group's mean of x, and the mean and both variances move with 1/size, and not with its log."
  - <<: *table
    name: length
    caption: Length of the intervals for λ when assumptions fail
    statistics: [lr_length, cautious_length, joint_length]
    labels: {case: What is wrong, groups: Groups, lr_length: LR, cautious_length: Cautious, joint_length: Joint}
    percent: false
    digits: 2
