"""Condat's direct algorithm for 1-D total variation (IEEE Signal Processing Letters 20(11), 2013).

At the minimum, the running sum of ``signal - result`` stays within ``±weight``. It is ``+weight``
where the result steps down, ``-weight`` where it steps up, and 0 at the end. So each run is grown
while some level can keep the sum in that tube, and is closed where the failing bound last moved.
"""

import numpy as np

from tvtorch._types import NDArray


def denoise_rows(
    start: int, stop: int, signals: NDArray, weights: NDArray, results: NDArray, _: object
) -> None:
    """Solve a range of rows. It is one function of plain loops, so that Numba can compile it."""
    final = signals.shape[1] - 1
    for row in range(start, stop):
        signal, weight = signals[row], np.float64(weights[row])
        first, total = 0, np.float64(0)
        while first <= final:
            low, high, low_at, high_at = -np.inf, np.inf, first, first
            end, level = final, np.float64(0)
            for k in range(first, final + 1):
                total += signal[k]
                share, slack = 1.0 / (k - first + 1), weight if k < final else 0.0
                least, most = (total - slack) * share, (total + slack) * share
                if most < low:
                    end, level, total = low_at, np.float64(low), weight
                    break
                if least > high:
                    end, level, total = high_at, np.float64(high), -weight
                    break
                if least >= low:
                    low, low_at = least, k
                if most <= high:
                    high, high_at = most, k
                level = total * share
            results[row, first : end + 1] = level
            first = end + 1
