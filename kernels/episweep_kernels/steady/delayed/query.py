"""The array through which `winding.count_roots` is asked, and answers."""

# It has the linearisation's three sizes, a line Re λ = LINE + MARGINS·MARGIN, and then the answer.
LINE, MARGINS, COUNT, FREQUENCY, MARGIN, UNIT, QUERY = range(3, 10)
# In place of a COUNT of the roots to the right of the line:
DEPENDS_ON_HISTORY, BRANCH_CUT = -1.0, 1e9
