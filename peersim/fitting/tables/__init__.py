"""Tables of one fit or of many, for people or for programs.

What a table says is built once. A `report.Report` holds a fit's estimates, intervals and tests for
one audience. Its `facts`, its `legend` and its `notes` each have a module, and so do the
`diagnostics` and the notes on `comparability`.

Three layouts then only arrange that: `summary` for one fit, `columns` for several, and `export` for
programs.
"""
