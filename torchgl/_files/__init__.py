"""The stages of `data.read_series`: text, cells, layout and times."""
