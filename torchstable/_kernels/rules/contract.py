"""The arguments that the operators of both heads take.

`outputs` is one tensor [*points, K, D], or K tensors [*points, D]. They may be float16, bfloat16,
float32 or float64, with any strides, and a K or D of 1 may be left out. `points` is [N], or [B, P]
for B examples of P positions. M candidates are left to the rule: K when it selects, and else 1.

`thresholds` is [M]. With `groups` [*points] it is [G + 1, M], and `group_ids` holds the G ids in
ascending order and then one more entry; the last row serves every other id. Without `group_ids`, a
group is the number of its row.

`parameters` is a pool's, such as a blend's gate [2K + 1], or the thresholds [K] of the proxy sizes
that selection looks at. Without them it looks at the real sizes. `prior` is [K], or None for
uniform.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

POOLS = SINGLE, BLEND, MEDIAN, SHAPED, NETWORK = "single", "blend", "median", "shaped", "network"
CHOICES = GIVEN, SMALLEST, MINSE, ADAMINSE = "given", "smallest", "minse", "adaminse"

# Implementations may differ by this share of a probability or of a weight. Sets allow for it, so
# that a score which ties with its threshold is covered whichever implementation computed each.
MARGIN = 2.0**-16


class Method(NamedTuple):
    """How a set is arrived at.

    A pool makes one candidate of all, and reports the index `candidate`. SINGLE takes the only one.
    A BLEND of probabilities has a `power`. MEDIAN, SHAPED and NETWORK are for intervals.

    GIVEN takes the candidates in `draws` [*points], and SMALLEST needs none. For MINSE and
    ADAMINSE, `draws` is uniform noise, and the levels are (scale, tau) or (alpha, base_alpha).
    """

    method: str
    candidate: int = 0
    first_level: float = 0.0
    second_level: float = 0.0
    power: float = 1.0


def count_candidates(shapes: Sequence[Sequence[int]], point_axes: int, width: int) -> int:
    """Return K, from the shapes of `outputs`."""
    return len(shapes) * math.prod(shapes[0][point_axes:]) // width
