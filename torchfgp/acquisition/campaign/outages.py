"""Telling an outage, in which every run fails whatever its inputs, from the failures that a simulator always has."""

import math
from collections.abc import Collection

_SHORTEST = 6  # failures in a row that can be an outage
_LONGEST = 20  # failures in a row that always are one
_BY_CHANCE = 1e-3  # between those, how unlikely the streak must be at the earlier rate of failure


def outage(ended: Collection[int], failed: Collection[int], *, at_least: int = 1, since: int = 0) -> range:
    """The rows of the failures that end the record, if they are too many in a row for chance; else no rows.

    A run that is still under way breaks the streak, since failures often end sooner than successes.

    Args:
        ended: The rows that have an outcome.
        failed: Those of them that failed.
        at_least: No shorter streak counts.
        since: No earlier row counts.
    """
    stop = max(ended, default=-1) + 1
    start = stop
    while start > since and start - 1 in failed:
        start -= 1
    length = stop - start

    earlier_rate = (len(failed) - length + 1) / (len(ended) - length + 2)
    unlikely = math.ceil(math.log(_BY_CHANCE) / math.log(earlier_rate))
    needed = max(at_least, _SHORTEST, min(unlikely, _LONGEST))
    return range(start, stop) if length >= needed else range(0)
