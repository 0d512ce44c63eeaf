"""Common blur kernels: float32 tensors that sum to 1, centred on index ``size // 2``."""

from tvtorch._names import publish
from tvtorch.kernels._camera import disk, gaussian, motion, random_shake
from tvtorch.kernels._measured import from_measurement

__all__ = ["disk", "from_measurement", "gaussian", "motion", "random_shake"]
publish(__name__)
