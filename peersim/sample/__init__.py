"""From a user's file or frame and a formula to the sample that an estimator takes."""
