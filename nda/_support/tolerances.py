"""Every tolerance of the engine, with its unit and its reason.

They apply after scaling, when rows and columns have sizes near 1. A "unit of cost" is the smallest
cost that is not 0, or 1 if that is smaller.
"""

# Share of a sum of terms that rounding can lose: a few times the precision of a float.
ROUNDING = 4e-16
# Amount by which a plan may break a row: twice the solvers' own tolerance, plus a share of the
# row's terms, which is what a factorisation can lose.
ROW_VIOLATION, ROW_VIOLATION_SHARE = 2e-7, 1e-12
# A reduced cost counts as 0, on a column without a near bound, below this many units of cost plus
# this share of its terms. Without that, rounding alone would make every such bound infinite.
REDUCED_COST, REDUCED_COST_SHARE = 1e-9, 1e-11
# A plan's cost and the bound from its duals must agree to this share of the cost's terms, plus
# this many units of cost. Otherwise the program is solved again.
AGREEMENT_SHARE, AGREEMENT = 1e-9, 1e-8
# Distance from a whole number within which a solver's value is rounded, and then checked.
INTEGRALITY = 1e-5
# Distance within which a bound or a count that was computed is taken for a whole number.
WHOLE = 1e-9
# Width of a cell of states that is not split further: well above what a row may be broken by.
NARROWEST_CELL = 1e-5
# Size from which a bound is taken to stand for "no bound", and is kept from the solver if possible.
FAR = 1e9
# Ratio of costs, or size of a matrix entry, from which a MIP solver's tolerances can hide a cost.
WIDE = 1e6
# Ratio of sizes that remains after scaling, from which the user is warned.
TOO_WIDE = 1e10
# Total violation of rows from which a state is infeasible: above what ROW_VIOLATION lets through.
INFEASIBILITY = 1e-6
# Size below which a dual is not blamed for an infeasibility, and a solver drops a cut's slope.
NEGLIGIBLE = 1e-9
# Share by which two cuts may differ and count as one, and the slope that is only rounding.
PARALLEL, PARALLEL_SLOPE = 1e-11, 1e-12
# Share of the objective below which a difference is noise: a gap, or what a new cut gains.
NOISE_SHARE = 1e-10
# Units of cost below which a gap is noise, for objectives near 0.
NOISE = 1e-9
# Share by which a bound must pass a plan before that disproves what the user gave.
CONTRADICTION = 1e-4
# Share of a row's terms by which the plan of a split model may miss it, and the like for a reduced
# cost. The parts are checked far more closely, but their errors add up along a budget.
WHOLE_MODEL = 1e-6
# Amount by which probabilities may miss a sum of 1; files often print six digits.
PROBABILITY = 1e-6
