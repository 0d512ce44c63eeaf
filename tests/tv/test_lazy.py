import dask
import dask.array as da
import numpy as np
import pytest
import torch
from references import camera, close

import tvtorch
from tvtorch import kernels


def never(*_, **__):
    raise AssertionError("It was computed.")


@pytest.mark.parametrize(
    "options", [{}, {"noise": "poisson", "prior": "auto", "background": 5.0}], ids=str
)
def test_chunks_leave_no_seam_and_nothing_is_read_early(options):
    psf = kernels.gaussian(1.5)
    y = torch.poisson(5 + 200 * tvtorch.Convolution(psf, "reflect")(camera(150))).numpy()
    with dask.config.set(scheduler=never):
        lazy = tvtorch.deconvolve(da.from_array(y.astype(np.uint16), 75), psf, **options)
    assert (lazy.chunks, lazy.dtype) == (((75, 75),) * 2, np.float32)
    close(lazy.compute(), tvtorch.deconvolve(y, psf, **options), 3.0)


def test_channels_maps_and_volumes():
    y, weights = np.random.default_rng(0).random((2, 70, 80, 3))
    options = {
        "channel_axis": -1,
        "weights": weights[..., 0],
        "gamma": 0.1,
        "rho": 1,
        "iterations": 80,
    }
    kernel = torch.rand(1, 3, 3, 3)
    lazy = tvtorch.deconvolve(da.from_array(y, (40, 40, 1)), kernel, tile=40, **options)
    close(lazy.compute(), tvtorch.deconvolve(y, kernel, **options), 0.015)
    close(tvtorch.denoise(da.from_array(y), ndim=3).compute(), tvtorch.denoise(y, ndim=3), 0.02)


@pytest.mark.parametrize("options", [{"return_info": True}, {"boundary": "periodic"}])
def test_what_cannot_be_lazy_is_refused(options):
    with pytest.raises(ValueError, match="compute the array first"):
        tvtorch.deconvolve(da.ones((20, 20)), kernels.disk(1), **options)
