"""Common blur kernels: float32 tensors that sum to 1, centred on index ``size // 2``."""

from tvtorch._names import publish
from tvtorch.kernels._camera import disk, gaussian, motion, random_shake
from tvtorch.kernels._measured import from_measurement, resample
from tvtorch.kernels._microscope import microscope
from tvtorch.kernels._telescope import airy, moffat

__all__ = [
    "airy",
    "disk",
    "from_measurement",
    "gaussian",
    "microscope",
    "moffat",
    "motion",
    "random_shake",
    "resample",
]
publish(__name__)
