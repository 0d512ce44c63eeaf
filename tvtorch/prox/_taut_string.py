"""1-D total variation by the taut string.

The result's running sum is the shortest path that stays within ``±weight`` of the signal's. From
the last point that is known to lie on it, the paths to the tube's upper and lower edge are a convex
and a concave chain of runs. Where one is pulled straight across the other, that other's first run
is final. Each sample enters and leaves a chain once, so the time is linear.

A step of more than four weights in the signal is sure to stay one. The path is known there, so a
long row is cut at such steps into pieces that threads can share.
"""

import numpy as np

from tvtorch._types import NDArray

# Numba tests a signed index for being negative, which would take an eighth of the time.
at = np.uintp


def denoise_rows(
    start: int,
    stop: int,
    signals: NDArray,
    weights: NDArray,
    results: NDArray,
    chains: NDArray,
    pieces: int,
    _: object,
) -> None:
    """Solve a range of pieces. It is one function of plain loops, so that Numba can compile it.

    ``chains`` is room for the sum and length of each run: ``(rows, 2, N, 2)`` in float64. The lower
    chain is kept negated, which makes it convex too.
    """

    def emit(result: NDArray, done: int, rise: float, run: float) -> int:
        result[at(done)] = level = rise / run
        if run == 1:
            return done + 1
        for k in range(done + 1, done + int(run)):
            result[at(k)] = level
        return done + int(run)

    def extend(chain: NDArray, head: int, tail: int, total: float) -> tuple[int, float, float]:
        """Join a new sample to the last runs, for as long as they are no less steep."""
        count = 1.0
        while tail > head and total * chain[at(tail - 1), 1] <= chain[at(tail - 1), 0] * count:
            tail -= 1
            total, count = total + chain[at(tail), 0], count + chain[at(tail), 1]
        return tail, total, count

    def crosses(chain: NDArray, head: int, total: float, count: float) -> bool:
        """Whether a straight run of the other chain passes beyond this one's first corner."""
        return (
            chain[at(head), 1] < count and total * chain[at(head), 1] < -chain[at(head), 0] * count
        )

    length = signals.shape[1]
    for row in range(start // pieces, -(-stop // pieces)):
        signal, result, weight = signals[row], results[row], np.float64(weights[row])
        first, opening, end, closing = 0, np.float64(0), 0, np.float64(0)
        for piece in (max(start - row * pieces, 0), min(stop - row * pieces, pieces)):
            cut = piece * length // pieces
            while 0 < cut < length and abs(signal[cut] - signal[cut - 1]) <= 4.001 * weight:
                cut += 1
            first, opening, end, closing = end, closing, cut, np.float64(0)
            if 0 < cut < length:
                closing = weight if signal[cut] < signal[cut - 1] else -weight

        upper, lower = chains[row, 0], chains[row, 1]
        up_head = up = low_head = low = done = first
        for k in range(first, end):
            value, slack = np.float64(signal[at(k)]), np.float64(0)
            if k == first:
                value, slack = value + opening, weight
            if k == end - 1:
                value, slack = value - closing, slack - weight
            up, total, count = extend(upper, up_head, up, slack + value)
            if up == up_head:
                up_head = up = first
                while low_head < low and crosses(lower, low_head, total, count):
                    rise, run = -lower[at(low_head), 0], lower[at(low_head), 1]
                    done, low_head = emit(result, done, rise, run), low_head + 1
                    total, count = total - rise, count - run
            upper[at(up), 0], upper[at(up), 1], up = total, count, up + 1
            if k == end - 1:
                break
            low, total, count = extend(lower, low_head, low, slack - value)
            if low == low_head:
                low_head = low = first
                while up_head < up and crosses(upper, up_head, total, count):
                    rise, run = upper[at(up_head), 0], upper[at(up_head), 1]
                    done, up_head = emit(result, done, rise, run), up_head + 1
                    total, count = total + rise, count - run
            lower[at(low), 0], lower[at(low), 1], low = total, count, low + 1
        for i in range(up_head, up):
            done = emit(result, done, upper[at(i), 0], upper[at(i), 1])


def room_for(signals: NDArray) -> NDArray:
    """Little of it is ever touched."""
    return np.empty((len(signals), 2, signals.shape[1], 2))
