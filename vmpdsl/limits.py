"""Limits on input. Anything past one is refused at once; docs/language.md and docs/data.md list them."""

SPEC_CHARACTERS = 500_000
NESTING = 50  # brackets or operators inside one another
EXPRESSION_SIZE = 5_000  # terms of one expression, with its names written out
VECTOR_LENGTH = 100
SPLINE_SIZE = 500  # K
COEFFICIENTS = 10_000  # global Gaussian coefficients, which share one dense covariance matrix
CHOSEN_COEFFICIENTS = 6_000  # past which an unset K is not raised
DENSITY_SIZE = 300  # names, numbers and operations in a density's formula
DENSITY_DEPTH = 16
DENSITY_POWER = 100
DENSITY_TERMS = 100  # products of statistics, once it is multiplied out

FILE_BYTES = 8_000_000_000
COLUMNS = 200_000
LINE_BYTES = 20_000_000  # a hundred for each column
WORKBOOK_CELLS = 50_000_000


def expanded(compressed: int) -> int:
    """How many bytes a compressed file may expand to. Real binary data reach 250 times, and gzip's most is 1,030."""
    return min(FILE_BYTES, max(100_000_000, 800 * compressed))
