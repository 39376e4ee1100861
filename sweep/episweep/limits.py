"""The most that an input may hold. Each is far above real use, and keeps a refusal quick and small."""

DOCUMENT_BYTES = 2_000_000
TABLE_BYTES = 250_000_000
TABLE_CELLS = 20_000_000

TOKENS = 250_000
"""Names, numbers and operators, in a model's equations."""
STATES = 1_000
"""As they are typed."""
PARAMETERS = 20_000
SCENARIOS = 200

GROUP_LABELS = 1_000
GROUPED_STATES = 10_000
ELEMENTS = 1_000_000
"""In all the values over groups."""
EXPANDED_PARTS = 1_000_000
"""In the equations for all groups. A product with a matrix counts once for each row."""
ANALYSED_STATES = 1_000
"""For R0, equilibria and the stiff method, which keep a matrix of all the states."""
SERIES_POINTS = 100_000
SERIES = EVENTS = 200
FIRINGS = 100_000
"""Of one event in one run; and of the pulses or the knots of one schedule."""

NESTING = 40
"""Of brackets, signs and powers, as they are typed."""
# These hold for an expression with its definitions written out.
DEPTH = 100
NODES = 100_000
TERMS = 20_000
"""Once its products of sums are multiplied out."""
CHOICES = 32
"""Arguments of min, max and abs that lie within one another."""
ALL_NODES = 2_000_000
"""In all of a model's expressions."""
