"""The most that an input may hold. Each is far above real use, and keeps a refusal quick and small."""

DOCUMENT_BYTES = 2_000_000
TABLE_BYTES = 250_000_000
TABLE_CELLS = 20_000_000

TOKENS = 250_000
"""Names, numbers and operators, in a model's equations."""
STATES = 1_000
PARAMETERS = 20_000
SCENARIOS = 200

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
