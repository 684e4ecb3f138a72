"""The search for the likelihood's highest point within the model's bounds.

From the inside out: `step.py` takes one Newton step in the variances, `modes.py` climbs to a mode
of them at one λ, and `starts.py` says from where. `profile.py` keeps the best mode at a given λ.
`scan.py` walks along λ, on the `axis.py`, and `maximum.py` climbs each peak that it passes.

One data set is searched by the interpreter, and a batch by the same source compiled.
"""
