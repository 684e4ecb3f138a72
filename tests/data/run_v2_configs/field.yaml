groups: 40
replications: 6
group_size: {distribution: uniform, low: 2, high: 6}
lambda: 0.3
pools: {groups: 4, variance: 1}
missing_outcomes: 0.15
error: {distribution: student_t, df: 6}
estimators: [qmle, {method: qmle, label: dropped, likelihood: full, missing: drop}]
