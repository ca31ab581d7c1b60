"""The stages of `data.read_series`.

`opening` turns any input into a `Source`: its first rows as text, on which `header`, `times` and
`columns` work out what it holds, and a way to fetch whole columns. `shapes` turns those into a
series.
"""
