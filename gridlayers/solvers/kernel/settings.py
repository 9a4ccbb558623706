"""Every constant of the kernel.

They are relative to four scales that ``scaling.py`` measures for each scenario: the *price* (a
typical cost per unit), the *size* (a typical largest value), the typical *range* of a box, and the
*narrowest* range.
"""

# Termination

# Each product of a distance and its multiplier, over price times range. It has to be this small
# for ties to be settled by the regulariser rather than by the barrier.
GAP = 1e-13
# A row's residual over the size of its terms, and a variable's over the price.
PRIMAL_RESIDUAL, DUAL_RESIDUAL = 1e-12, 1e-12
# A narrow box can set a price, so products and residuals must be small beside it too. Boxes below
# NARROWEST, in the program's own units, are solved as price takers only.
NARROW_GAP, NARROW_RESIDUAL, NARROWEST = 1e-6, 1e-3, 1e-6
# The share of a row's terms that rounding leaves as a residual.
ROUNDING = 1e-14
# Once the gap is closed, each further iteration doubles the tolerances, up to this factor.
ACCEPTABLE = 1e3
MAX_ITERATIONS = 200
# Iterations that may pass without halving the gap or the residual: with full steps, and in all.
DAMP_AFTER, GIVE_UP_AFTER = 10.0, 25.0

# Infeasibility

# A step of the multipliers is tested as a certificate once it exceeds this many prices.
DIVERGENCE = 1e3
# A certificate covers variables without bounds up to this many sizes.
RADIUS = 1e4
# The least violation that it must prove, over the size of the rows' terms.
VIOLATION = 1e-9

# Steps

# The share of a distance or multiplier that a step must keep: early on, and at the end.
MOST_KEPT, LEAST_KEPT = 0.3, 1e-4
# The share of its target below which a step should not take a product.
LEAST_PRODUCT = 0.33
# The most that the second-order term adds to a target, over the present product.
MOST_CORRECTION = 4.0
# The target as a share of Mehrotra's. The affine step is cut short by its worst variable, so it
# understates how far a projected step can go.
CENTRING = 0.65
# That lowers it by at most this many times the affine step's length. A gap that falls while the
# steps are blocked leaves the point at its bounds and far from feasible, beyond recovery.
MOST_FALL = 5.0
# The lowest target, as a share of the tolerance.
LEAST_TARGET = 0.1
# Once the tolerances have been loosened this far, every other step only restores feasibility.
RESTORE_AT = 8.0

# Starting points

# The barrier parameter over the price: cold; warm, per unit of change in the data; and its least.
COLD_MU, WARM_MU, LEAST_MU = 1.5, 0.1, 1e-8
# A warm variable whose reduced cost is below this share of the price is not pushed further.
SMALL_COST = 5e-3
# Boxes are widened by a share of their range, and by at most a share of the narrowest. That keeps
# an interior, and so bounded multipliers, where the bounds leave none: an island with a plant and
# no load is priced at that plant's cost.
WIDENING, NARROW_WIDENING = 1e-10, 1e-4

# Scales

# The price is the mean cost. A huge penalty would hide the regulariser, so the price is held to a
# multiple of the mean slope of the quadratic terms, but not below a share of the mean cost.
PRICE_PER_TIE, LEAST_PRICE = 1e8, 1e-7
# The typical range is this multiple of the mean of the ranges, each capped at it.
RANGE_CAP = 1.5
# Over the size: the range below which a box counts as fixed, and the width it is then given.
FIXED_RANGE, FIXED_WIDTH = 1e-14, 1e-20

# Regularisation, over each diagonal's natural size. It acts as a proximal term, so it slows a step
# and does not move the solution.

# Rows: a multiple of the barrier parameter over the price, or a constant where that is not falling.
ROW_SHIFT_PER_MU, ROW_SHIFT = 1e-4, 1e-14
# Rows while feasibility is restored, when the multipliers should stay put.
RESTORING_SHIFT = 1e-10
# Boxes whose cost has no curvature. Where the optimum is not unique, nothing else bounds 1 / D.
BOX_SHIFT = 1e-11
# A binding leaf adds the inverse of its shift to the free variables' block, where a much smaller
# one would drown the cost's curvature in rounding error.
LEAF_SHIFT = 1e-6
# Free variables, with and without a row to pivot with.
PAIRED_SHIFT, UNPAIRED_SHIFT = 1e-22, 1e-10
# The first instead where no free variable has curvature, so that nothing fixes a reference angle.
FLAT_SHIFT = 1e-13
# A pivot this far below its starting value is rounding noise. A paired variable's share is below
# the rounding error, and only keeps a pivot that has cancelled exactly from being zero.
PIVOT_NOISE, PAIRED_NOISE = 1e-15, 1e-17

# The factorisation

# The most block columns that are updated together, and the blocks that are assembled at a time.
# Both keep what is being worked on in the cache.
PANEL, SECTION = 24, 512
# The share of a column that may be zeros, stored so that it can join a panel.
PADDING_SHARE = 0.1

# The adjoint

# Refinement aims at the first relative residual, and the result is used if it meets the second.
ADJOINT_TARGET, ADJOINT_ACCEPTED = 1e-10, 1e-7
REFINEMENTS = 10
# The rows' regularisation. Refinement is slow in a row whose variables all move less than this.
ADJOINT_SHIFT = 1e-19
