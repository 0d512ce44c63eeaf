from tvtorch import kernels, prox
from tvtorch._restore.tv import deconvolve, denoise
from tvtorch._operators.convolution import Convolution
from tvtorch._operators.kronecker import KroneckerBlur
from tvtorch._nn.net import DeconvNet
from tvtorch._nn.tv import TVDeconv, TVDenoise
