"""Condat's direct algorithm for 1-D total variation (IEEE Signal Processing Letters 20(11), 2013).

At the minimum, the running sum of ``signal - result`` stays within ``±weight``. It is ``+weight``
where the result steps down, ``-weight`` where it steps up, and 0 at the end. So each run is grown
while some level can keep the sum in that tube, and is closed where the failing bound last moved.
"""

import numpy as np

from tvtorch._runtime import Array, compiled


@compiled
def denoise_rows(
    start: int, stop: int, signals: Array, weights: Array, results: Array, _: Array
) -> None:
    for row in range(start, stop):
        first, carried = 0, 0.0
        while first < signals.shape[1]:
            end, level, carried = _run(signals[row], first, carried, np.float64(weights[row]))
            results[row, first : end + 1] = level
            first = end + 1


@compiled
def _run(signal: Array, first: int, carried: float, weight: float) -> tuple[int, float, float]:
    """The run that starts at ``first``: its last index, its level, and the running sum after it."""
    total, final = carried, len(signal) - 1
    low, high, low_at, high_at = -np.inf, np.inf, first, first
    for k in range(first, final + 1):
        total += signal[k]
        share, slack = 1.0 / (k - first + 1), weight if k < final else 0.0
        least, most = (total - slack) * share, (total + slack) * share
        if most < low:
            return low_at, low, weight
        if least > high:
            return high_at, high, -weight
        if least >= low:
            low, low_at = least, k
        if most <= high:
            high, high_at = most, k
    return final, total / (final - first + 1), 0.0
