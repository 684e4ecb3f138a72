# How do the estimators do on these classes? classes.csv is made up: 96 classes in 24 schools.
data: classes.csv
formula: math ~ girl + peer(girl) + small | school
group: classroom
category: small
replications: 1000
lambda: 0.3
beta: {girl: 20, peer(girl): 30, small: 5}
error: {variance: [1570, 1900]}
group_effect: {variance: 50}
estimators:
  - {method: qmle, tests: [score, robust_lr]}
  - {method: qmle, label: no_context, formula: math ~ girl + small | school}
