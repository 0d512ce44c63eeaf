"""An image's weighted mean and mean absolute deviation, with no copy of it."""

from tvtorch._backends.cpu.runtime import Array, compiled

_TINY = 1.2e-38


@compiled
def level_and_contrast(
    start: int,
    stop: int,
    planes: Array,
    down: Array,
    across: Array,
    usual: float,
    least: float,
    out: Array,
    _: Array,
) -> None:
    """For a range of planes. A pixel weighs ``down[i] · across[j]``, and the weights sum to 1.

    The contrast is the deviation over the ``usual`` one, and a ``least`` share of the mean or more.
    """
    zero = planes.dtype.type(0)
    for p in range(start, stop):
        # About a pixel first, so that a large offset costs no precision.
        centre = planes[p, 0, 0]
        for moment in range(2):
            total = 0.0
            for i in range(len(down)):
                row, part = planes[p, i], zero
                for j in range(len(across) if down[i] and not moment else 0):
                    part += across[j] * (row[j] - centre)
                for j in range(len(across) if down[i] and moment else 0):
                    part += across[j] * abs(row[j] - centre)
                total += down[i] * part
            out[moment, p] = total if moment else centre + total
            centre = out[0, p]
        contrast = max(out[1, p] / usual, least * abs(centre))
        out[1, p] = contrast if contrast > _TINY else 1
