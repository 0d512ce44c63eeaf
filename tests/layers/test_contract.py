"""Every layer and operator behaves as a module of PyTorch's own does."""

import copy
import io
import pickle
from functools import partial

import pytest
import torch
import torch.distributed as dist
from references import TEXTBOOK, close, shake
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import tvtorch
from tvtorch import KADMM, KroneckerBlur, TVDeconv, TVDenoise

SHAPE = (2, 3, 13, 18)


class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.net = tvtorch.DeconvNet(stages=2, width=4)
        self.net._place_correctors([0])
        self.register_buffer("kernel", shake(5))

    def forward(self, y):
        return self.net(y, self.kernel)


def kronecker(**options):
    return KroneckerBlur.gaussian(SHAPE[-2:], **options)


def grid():
    return tvtorch.GridBlur(torch.rand(2, 2, 3, 3))


ANY_SIZE = {
    "TVDeconv": lambda: TVDeconv(shake(5), iterations=3),
    "TVDeconv learned": lambda: TVDeconv(
        shake(5), gamma=0.01, iterations=3, learn=("gamma", "blur"), per_iteration=True, channels=3
    ),
    "TVDeconv poisson": lambda: TVDeconv(
        shake(5), iterations=3, noise="poisson", boundary="reflect", bounds=(0, 1)
    ),
    "TVDeconv grid": lambda: TVDeconv(grid(), iterations=2),
    "TVDenoise": lambda: TVDenoise(iterations=3, tv="color", noise="impulse"),
    "KADMM": lambda: KADMM(shake(5), iterations=3, order=3, regularizer="tv", noise_std=0.4),
    "DeconvNet": Net,
    "Convolution": lambda: tvtorch.Convolution(shake(5), "zero"),
    "GridBlur": grid,
}
MODULES = ANY_SIZE | {
    "TVDeconv kronecker": lambda: TVDeconv(kronecker(), iterations=3),
    "KADMM tv1d": lambda: KADMM(kronecker(), iterations=3, order=3, noise_std=0.4),
    "KroneckerBlur": lambda: kronecker(learn=True),
    "KroneckerBlur dense": lambda: KroneckerBlur(torch.rand(13, 13), torch.rand(18, 18)),
}
each_module = pytest.mark.parametrize("name", MODULES)


@each_module
def test_copies_pickles_and_state(device, name):
    module, y = MODULES[name]().to(device), torch.rand(SHAPE, device=device)
    module(y)
    with torch.no_grad():
        for key, tensor in module.state_dict().items():
            tensor.add_(0 if key == "automatic" else 0.05 * torch.rand_like(tensor))
    expected, file, fresh = module(y), io.BytesIO(), MODULES[name]().to(device)
    fresh(y)
    torch.save(module.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for other in (fresh, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        close(other(y), expected, 1e-5)
    assert name.split()[0] in repr(module)


@each_module
def test_precisions_and_layouts(device, name):
    module, y = MODULES[name]().to(device), torch.rand(SHAPE, device=device)
    expected = module(y)
    close(module(y.contiguous(memory_format=torch.channels_last)), expected, 1e-4)
    for dtype in (torch.bfloat16, torch.float16):
        with torch.autocast(device.type, dtype):
            close(module(y), expected, 0.02 if name == "DeconvNet" else 1e-6)
            assert module(y.to(dtype)).dtype == dtype
    with torch.inference_mode():
        close(module(y), expected, 1e-4)
    result = module.double()(y.double())
    assert result.dtype == torch.float64
    close(result, expected, 1e-3)
    assert module.half()(y.half()).isfinite().all()


@pytest.mark.parametrize("name", ANY_SIZE)
def test_a_new_size_on_each_call(name):
    module = ANY_SIZE[name]()
    for shape in (SHAPE, (1, 3, 32, 9), (3, 3, 7, 7)):
        assert module(torch.rand(shape)).shape == shape


@each_module
def test_meta_tensors_show_that_no_value_is_read(name):
    module = MODULES[name]().to("meta")
    y = torch.empty(SHAPE, device="meta", requires_grad=True)
    result = module(y)
    result.sum().backward()
    assert (result.shape, result.device.type, y.grad.shape) == (SHAPE, "meta", SHAPE)


@each_module
def test_nothing_is_made_on_another_device(name):
    class OnlyMeta(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **kwargs or {})
            assert not isinstance(result, torch.Tensor) or result.is_meta or result.ndim == 0, func
            return result

    module, y = MODULES[name]().to("meta"), torch.empty(SHAPE, device="meta")
    with OnlyMeta():
        assert module(y).is_meta


def fakes_cuda():
    """An older torch asks the driver, even to slice a fake tensor."""
    try:
        with FakeTensorMode():
            return torch.empty(2, device="cuda")[::2].is_cuda
    except RuntimeError:
        return False


@pytest.mark.skipif(not fakes_cuda(), reason="this torch cannot fake CUDA without a driver")
@each_module
def test_fake_cuda_tensors(name):
    module = MODULES[name]()
    shapes = {key: tensor.shape for key, tensor in module.state_dict().items()}
    with FakeTensorMode(), torch.no_grad():
        state = {key: torch.empty(shape, device="cuda") for key, shape in shapes.items()}
        result = torch.func.functional_call(module, state, torch.empty(SHAPE, device="cuda"))
    assert (result.shape, result.device.type) == (SHAPE, "cuda")


@pytest.mark.parametrize("name", [name for name in MODULES if name != "TVDeconv grid"])
def test_export(name):
    module, y = MODULES[name](), torch.rand(SHAPE)
    program = torch.export.export(module, (torch.rand(SHAPE),))
    close(program.module()(y), module(y), 1e-4)
    assert "tvtorch" not in program.graph_module.code.replace("tvtorch.tv1d", "")


@pytest.mark.parametrize(
    ("make", "backend"),
    [
        (lambda: TVDeconv(shake(5), gamma=0.01, rho=0.1, iterations=3, **TEXTBOOK), "inductor"),
        (lambda: TVDeconv(shake(5), iterations=3), "aot_eager"),
        (lambda: TVDenoise(iterations=3, per_iteration=True), "aot_eager"),
    ],
)
def test_compile_as_one_graph(device, make, backend):
    torch.compiler.reset()
    layer = make().to(device)
    whole = torch.__version__ >= "2.14"
    compiled = torch.compile(layer, fullgraph=whole, backend=backend)
    for shape in [(2, 16, 24), (3, 20, 17)][: 1 if backend == "inductor" else 2]:
        y = torch.rand(shape, device=device)
        results = [run(y) for run in (compiled, layer)]
        close(*results, 1e-4)
        close(
            *(torch.autograd.grad(x.square().sum(), layer.log_gamma)[0] for x in results),
            1e-3,
            1e-3,
        )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "make",
    [
        lambda: tvtorch.KADMM(kronecker(), iterations=2, order=3),
        lambda: partial(tvtorch.DeconvNet(stages=1, width=8), blur=shake(5)),
    ],
)
def test_the_other_layers_run_in_a_compiled_model(make):
    torch.compiler.reset()
    layer, y = make(), torch.rand(SHAPE)
    close(torch.compile(lambda x: layer(x), backend="eager")(y), layer(y), 1e-4)


def test_no_cache_goes_stale_after_a_step():
    layer, y = TVDeconv(kronecker(), gamma=0.01, iterations=3, learn="blur"), torch.rand(SHAPE)
    optimizer = torch.optim.Adam(layer.parameters(), 0.1)
    for _ in range(2):
        optimizer.zero_grad()
        layer(y).square().sum().backward()
        optimizer.step()
    fixed = kronecker(sigma=[widths.detach() for widths in layer.blur.sigma])
    close(layer(y), TVDeconv(fixed, gamma=0.01, iterations=3)(y), 1e-4)


def test_a_state_says_whether_gamma_is_automatic_and_fits_any_learn():
    y, source = torch.rand(SHAPE), TVDeconv(shake(5), gamma=0.02, learn=("blur", "relaxation"))
    target = TVDeconv(shake(5, seed=1))
    target.load_state_dict(source.state_dict())
    close(target(y), source(y), 1e-5)
    assert set(target.state_dict()) == {
        "log_gamma",
        "log_rho",
        "logit_relaxation",
        "automatic",
        "rules",
        "blur.values",
    }


def test_layers_take_the_options_of_the_functions():
    y, weights = torch.rand(12, 14, 3).numpy(), torch.rand(12, 14)
    options = {
        "weights": weights,
        "bounds": (0.2, 0.9),
        "tv": "color",
        "channel_axis": -1,
        "tile": 8,
    }
    close(TVDeconv(shake(5), **options)(y), tvtorch.deconvolve(y, shake(5), **options), 1e-4)
    options = {"ndim": 3, "spacing": (2, 1, 1), "tol": 0.01, "noise_std": 0.1}
    close(TVDenoise(**options)(y), tvtorch.denoise(y, **options), 1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TVDeconv()(torch.rand(8, 8)), "no blur"),
        (lambda: TVDeconv(gamma=-1), "negative"),
        (lambda: TVDeconv(rho=0), "above 0"),
        (lambda: TVDeconv(learn=("tau",)), "Choose one of"),
        (lambda: TVDeconv(learn="blur"), "Give a kernel"),
        (lambda: TVDeconv(backward="reversible"), "Choose one of"),
        (lambda: TVDeconv(per_iteration=True), "Give iterations"),
        (lambda: TVDeconv(iterations=3, per_iteration=True, backward="implicit"), "no fixed point"),
        (lambda: TVDenoise(channels=3)(torch.rand(2, 8, 8)), "channels=3"),
        (lambda: TVDenoise(gamma=torch.ones(3)), "per_iteration or channels"),
    ],
)
def test_bad_layers(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def distributed_case():
    torch.manual_seed(0)
    return TVDeconv(shake(5), iterations=4, learn=("gamma", "rho", "blur")), torch.rand(
        4, 1, 16, 16
    )


def distributed_worker(rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    layer, y = distributed_case()
    model = torch.nn.parallel.DistributedDataParallel(layer)
    for _ in range(2):
        model.zero_grad()
        model(y.chunk(2)[rank]).square().mean().backward()
    torch.save([parameter.grad for parameter in layer.parameters()], folder / f"{rank}.pt")
    dist.destroy_process_group()


def test_two_processes_get_the_gradients_of_one(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    torch.multiprocessing.spawn(distributed_worker, (tmp_path,), nprocs=2)
    layer, y = distributed_case()
    layer(y).square().mean().backward()
    for rank in (0, 1):
        for shared, alone in zip(
            torch.load(tmp_path / f"{rank}.pt"), layer.parameters(), strict=True
        ):
            close(shared, alone.grad, 1e-6, 1e-3)
