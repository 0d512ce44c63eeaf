"""The step of the Gaussian data term on the CPU, and its backward.

With the prox ``v(q) = q + share (y - q)``::

    after = before + alpha (gx - v(before))
    rhs = 2 v(after) - after

All arrays are ``(planes, H, W)``, but ``share`` may have one plane.
"""

from tvtorch._backends.cpu.runtime import Array, compiled


@compiled
def step(
    start: int,
    stop: int,
    gx: Array,
    before: Array,
    y: Array,
    share: Array,
    alpha: Array,
    after: Array,
    rhs: Array,
    q: Array,
) -> None:
    """Work on a range of rows, counted through all planes. ``before`` may be ``after`` itself."""
    height, width = gx.shape[1:]
    for row in range(start, stop):
        p, i = divmod(row, height)
        blurred, old, data, shares = gx[p, i], before[p, i], y[p, i], share[p % len(share), i]
        new, out, rate = after[p, i], rhs[p, i], alpha[p]
        # A loop that read and wrote the same memory would not be vectorised.
        for j in range(width):
            q[j] = old[j] + rate * (blurred[j] - old[j] - shares[j] * (data[j] - old[j]))
        for j in range(width):
            new[j], out[j] = q[j], q[j] + (shares[j] + shares[j]) * (data[j] - q[j])


@compiled
def step_backward(
    start: int,
    stop: int,
    grad_after: Array,
    grad_rhs: Array,
    before: Array,
    after: Array,
    share: Array,
    alpha: Array,
    grad_gx: Array,
    grad_before: Array,
    grad_y: Array,
    grad_alpha: Array,
    _: Array,
) -> None:
    """Work on a range of planes, adding to the gradient of ``alpha``."""
    height, width = before.shape[1:]
    for p in range(start, stop):
        rate = alpha[p]
        for i in range(height):
            direct, incoming, shares = grad_after[p, i], grad_rhs[p, i], share[p % len(share), i]
            to_gx, to_before, to_y = grad_gx[p, i], grad_before[p, i], grad_y[p, i]
            old, new, total = before[p, i], after[p, i], rate - rate
            for j in range(width):
                twice = (shares[j] + shares[j]) * incoming[j]
                g = direct[j] + incoming[j] - twice
                drawn = rate * shares[j] * g
                to_gx[j], to_before[j], to_y[j] = rate * g, g - rate * g + drawn, twice - drawn
                total += g * (new[j] - old[j])
            grad_alpha[p] += total / rate
