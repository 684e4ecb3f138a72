"""Tables of one fit or of many, for people or for programs.

What a table says is built once. A `report.Report` holds a fit's estimates, intervals, tests and
facts for one audience. `diagnostics` and `comparability` find what calls for a note, and
`footnotes` gathers the notes and the legend. `naming` writes the parameters' names.

The layouts then only arrange that: `summary` for people, `export` for programs, and
`fitting.side_by_side` for several fits.
"""
