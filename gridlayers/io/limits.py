"""Size limits, set above the largest public cases, so that a huge input is refused at once."""

from pathlib import Path

from gridlayers.errors import GridError

# case_SyntheticUSA has 82,000 buses and 104,121 branches; PGLib's largest file is 27 MB.
MAX_COMPONENTS = 2_000_000
MAX_TEXT_BYTES = 1_000_000_000
# A century of hours.
MAX_SNAPSHOTS = 1_000_000
# Each is loaded as a network of its own.
MAX_SCENARIOS = 10_000
# 4 GB in double precision: a year of hours for 57,000 components.
MAX_VALUES = 500_000_000
# All that one MATPOWER case may spell out or compute; case_SyntheticUSA takes 6 million.
MAX_CASE_NUMBERS = 50_000_000
MAX_UNPACKED_BYTES = 8 * MAX_CASE_NUMBERS
# A piecewise curve has two.
MAX_CURVE_AXES = 8


def workbook_memory(size: int) -> int:
    """The bytes in which a workbook of ``size`` bytes must open."""
    return min(250_000_000 + 200 * size, 8_000_000_000)


def check_size(place: str | Path, count: int, limit: int, what: str) -> None:
    """Refuse ``count`` things called ``what``, found at ``place``, if they exceed ``limit``."""
    if count > limit:
        raise GridError(f"{place}: {count:,} {what} exceed the limit of {limit:,}")
