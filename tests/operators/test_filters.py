import pytest
import torch
from references import close
from scipy import ndimage

from tvtorch._operators.filters import dilated


@pytest.mark.parametrize("reaches", [(0, 1), (2, 3), (7, 8), (30, 0)])
def test_dilation_is_scipys(reaches):
    values = torch.randn(2, 19, 23)
    size = (1, *(2 * reach + 1 for reach in reaches))
    close(dilated(values, reaches), ndimage.maximum_filter(values, size, mode="constant"), 0)
