"""The stages of `data.read_series`.

`sources` opens any input as a `Source`: a sample of its cells, on which `layout`, `times` and
`columns` work out what it holds, and a way to fetch whole columns.
`shapes` turns those into a series.
"""
