"""The search for the likelihood's highest point within the model's bounds.

From the inside out: `starts.py` says where the variances start, `profile.py` climbs to their best
mode at a given λ, and `maximum.py` walks along λ and climbs each peak that it passes.

One data set is searched by the interpreter, and a batch by the same source compiled.
"""
