data: roster.csv
formula: y ~ x1 + peer(x2) + x3 | pool
group: group
replications: 6
lambda: 0.3
beta: {x1: 1, peer(x2): 1}
estimators: [qmle, {method: cmle, formula: y ~ x1 | pool}]
