"""Constants that the two back ends share. The manual has the formulas."""

# The moments
MAX_GAP = 8  # steps that a node's last reading stands in for; later ones count as its mean
FORGOTTEN = 1e-4  # of its node's weight: a feature with less starts afresh, as rounding rules there

# The spare rows of `conditioning`: how a feature differs from its node, which has any feature
LACKED = -4  # two rows: the part of the node's weights, for u and for y, that it was absent for
OLDER = -2  # by how many steps its last reading is older

# The graph
SHORT_MEMORY = 0.75  # of the readings at an edge's other end. With fewer, the edge is made up for.

# The regression
RIDGE = 0.5  # λ, as a share of the variance that the node's own present leaves
PRESENT_RIDGE = 0.05  # λ with horizon=0
MIN_RIDGE = 1e-4  # that float32 can solve with
MAX_MAGNITUDE = 1e6  # of a covariance or of λ, likewise
L1_PER_COST = 0.2  # a source's L1 penalty over λ, for each unit of its cost above 1
EXTRA_SOURCES = 4  # that forward selection picks beyond `max_degree`
ACTIVE_SET_ROUNDS = 4  # in which sources enter and leave
BARRED = 1e30  # the L1 penalty of a column that cannot be a source
