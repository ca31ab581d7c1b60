"""What `plot` and the command draw with: matplotlib for still pictures, and Bokeh for the page."""
