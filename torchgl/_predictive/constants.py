"""Constants that the two back ends share. The manual has the formulas."""

# The moments
MAX_GAP = 8  # steps that a node's last reading stands in for; later ones count as its mean

# The regression
RIDGE = 0.5  # λ, as a share of the variance that the node's own present leaves
PRESENT_RIDGE = 0.05  # λ with horizon=0
LEAST_RIDGE, MOST = 1e-4, 1e6  # what float32 can solve with
TOLL = 0.2  # over λ, for each unit of cost above 1
SPARE = 4  # sources beyond `max_degree` in the shortlist
PIVOTS = 4  # rounds in which sources enter and leave
BARRED = 1e30  # the toll of a column that cannot be a source
