"""Running an estimator on one data set, and the record of what it found."""
