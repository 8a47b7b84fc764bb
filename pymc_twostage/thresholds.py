"""The sizes at which the algorithm changes, each with its reason.

None of them changes the posterior, only the way to it. Those that choose among the methods are in
``route/rules.py``, and numerical guards stay beside the code that they guard.
"""

# Up to so many rows a pass costs next to nothing. Approximations are then checked at every draw.
SMALL_ROWS = 3_000

# From so many rows in a block, two points for each group are enough for its mean curvature.
ROWS_FOR_A_ROUGH_CURVATURE = 5_000

# From so many rows in a group, the statistics of a regression make a pass quicker.
ROWS_WORTH_FACTORING = 300

# With so many rows in every group a flat prior hardly fails, so no first estimate is needed.
ROWS_FOR_A_FLAT_PRIOR = 2_000

# From so many groups, the first estimate of the population is sure enough to choose priors by.
GROUPS_FOR_A_SURE_ESTIMATE = 40

# A polynomial of more variables than this has too many terms to stand in for a group.
MOST_STAND_IN_COORDINATES = 10

# NUTS on the stand-ins of more coordinates, in all groups together, takes longer than any pools.
MOST_COORDINATES_FOR_NUTS = 2_000

# So many shared scalars are cheaper to differentiate one by one than through their predictors.
FEW_SCALARS = 8

# So many values of a second factor cost nothing as common variables. More make a model crossed.
FEW_VALUES = 32

# From so many levels, a linear model's factor is integrated out even if its prior's scale is fixed.
LEVELS_WORTH_INTEGRATING = 50

# From either size, NUTS on the exact density of groups loses more on a tape than compiling takes.
ROWS_WORTH_COMPILING, COORDINATES_WORTH_COMPILING = 12_000, 8_000

# Operations in one call of any other density, beyond which the same holds.
WORK_WORTH_COMPILING = 1e6

# From so many groups the work of stage 2 is in the groups, not in Python. A new interpreter for
# each chain then pays where there is no fork.
MANY_GROUPS = 1_000

# From so many common scalars, their curvature is measured sparingly and chains start near the first
# estimate, as they would spend all of tuning on their way back from anywhere else.
MANY_SCALARS = 200

# From so many groups the many-candidate move costs more than several plain sweeps, so it is made
# only for hyperparameters that those would not free.
GROUPS_WITH_A_COSTLY_JOINT_MOVE = 500

# From so many groups that move takes longer than NUTS on the stand-ins, which "auto" then prefers.
GROUPS_WITH_A_SLOW_JOINT_MOVE = 20

# The draws in a chain of a pool, by the number of groups from which they apply. Balancing leaves
# many pools little error in what they share.
FEWER_DRAWS = {2_500: 500, 20_000: 250}

# From so many balanced pools, their halves are batches enough to estimate pool error.
GROUPS_FOR_TWO_BATCHES = 200
