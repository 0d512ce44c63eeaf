"""Images, kernels and trained layers, to and from files. Nothing is ever unpickled."""

from tvtorch._names import publish
from tvtorch.io._images import MAX_PIXELS, read_image, read_images, write_image, write_images
from tvtorch.io._kernels import read_kernel
from tvtorch.io._layers import read_layer, write_layer
from tvtorch.io._picture import Picture

__all__ = [
    "MAX_PIXELS",
    "Picture",
    "read_image",
    "read_images",
    "read_kernel",
    "read_layer",
    "write_image",
    "write_images",
    "write_layer",
]
publish(__name__)
