"""Constants that the two back ends share."""

MIN_READS = 3  # two standardised readings are ±1 whatever the signal

# Absent features
LEANING = 0.05  # the share of the features that a pair lacks, which counts as at a typical distance

# Late sensors, under `standardize`
MIN_LEAD = 32  # readings that another node has by then, for a first reading to be late
YOUTH = 3  # memories, for which a late sensor is young
CAUGHT_UP = 0.9  # or until it has this share of the most readings
WATCHED_PAIRS = 4096  # at least, that tell how far apart the nodes are just now
MAX_RATIO = 20.0  # of that to the usual, either way

# The spare rows of `conditioning`
MISSED = -4  # the readings of its node in which a feature was absent
NETWORK_MEAN = -3  # of the others' standardised readings, in a young feature's lifetime
NETWORK_VARIANCE = -2  # likewise. It is 0 unless the feature is young.
RATIO = -1  # of the others' distances in a young node's lifetime to their z, or else 0

# Step sizes
RHO_SCALE = 0.4
RHO_SHARE = 0.03  # of μ, where that is more than RHO_SCALE of θ
MAX_RHO_SCALE = 1e4
MAX_DRIFT = 1e9  # of μ from its guess, either way
K_DECAY = 0.5

# Holding the degree
DEGREE_GAIN = 0.5  # the most of the degree's logarithmic error that corrects log θ at a step
MAX_CORRECTION = 8.0
ERROR_NOISE = 0.05  # smaller errors of the degree say little about the gain
MIN_GAIN_SHARE = 1e-3
GAIN_RECOVERY = 1.05  # the gain's growth in a step while the error is small
MIN_GAIN_CHANGE = 0.5  # in a step, which halves the gain when θ has overshot
MAX_GAIN_CHANGE = 1.2  # in a step, while the error keeps its sign
MIN_THETA = 0.01  # times the median nearest distance

# Settling θ within each of the first steps
FIRST_STEPS = 8  # with the default iterations. With fewer, this and the next are more.
SETTLING_ROUNDS = 16  # at most, in a step
SETTLED = 1.15  # the factor by which the degree may be off

# Faulty sensors
DUPLICATE = 1e-4  # times the median nearest distance
MIN_REPEATS = 8
PROBATION = 32  # readings
STUCK_FRACTION = 4  # a node is stuck once it has repeated itself for 1 / this of the memory
NEWCOMER_FRACTION = 4  # a node is new while it has under 1 / this of the most readings

# The exact solver
TIE = 1e-9  # the relative difference of two distances that are equal but for rounding
TOLERANCE = 1e-11  # on the residual, which is the largest |μ Sw - 1|
STALLED_TOLERANCE = 1e-8  # for one that rounding keeps from falling, as among many duplicates
STAGE_TOLERANCE = 1e-6
MIN_ACCURACY = 0.01  # the relative error of a Newton step, which then falls with the residual
AIMED_RESIDUAL = 1e-12  # but no further than it takes to reach this
MAX_BIAS = 1e-14  # the relative change of z that the proximal term may amount to in the end
PATIENCE = 1.1  # its growth at each repeat of the last stage, which rounding can stall
FIRST_DAMPING = 1e-2  # 1 + σ, over μᵢ² + μⱼ²
DAMPING_FALL = 5.0  # from one stage to the next
MIN_DAMPING = 1e-10
