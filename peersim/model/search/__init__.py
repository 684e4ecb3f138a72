"""The search for the likelihood's highest point within the model's bounds.

From the inside out: `step.py` takes one Newton step in the variances, `starts.py` says from where,
and `profile.py` climbs to their best mode at a given λ. `scan.py` walks along λ, and
`maximum.py` climbs each peak that the walk passes.

One data set is searched by the interpreter, and a batch by the same source compiled.
"""
