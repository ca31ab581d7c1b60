"""The stages of `data.read_series`, in the order in which a file passes them.

1. `opening` tells the format from the first bytes. Text goes through `text`, `header` and
   `delimited`. The other formats are read by `binary`, `hdf5`, `netcdf`, `edf` and `json_records`,
   and their tables go through `dataframe`. Either way the result is a `source.Source`: the first
   rows as text, and a way to fetch whole columns.
2. `layouts` decides whether nodes are columns or rows, or hands over to `long_form`. It asks
   `time_columns` and `column_roles` what the first rows hold, and `time_parsing` for the times.
3. `nodes` erases the markers of missing readings, warns of doubtful nodes, and resamples.

`folder` runs the first two stages on each file, and joins the results. Throughout, `c` is the
position of a column and `r` that of a row, from 0, and a line is counted from 1 as in an editor.
"""
