"""Whole models, as ``torch.save(model)`` stores them."""

import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import torch
from references import close

import tvtorch

FILE = Path(__file__).parents[1] / "stored" / "pickles-2.pt"


def test_pickles_of_format_2_give_what_they_gave():
    stored = torch.load(FILE, weights_only=False)
    for name, call in stored["calls"].items():
        close(call(stored["image"]), stored["outputs"][name], 1e-4)
    assert stored["values"]["info"].iterations == 2
    assert stored["values"]["arnoldi"] is tvtorch.arnoldi
    assert "bounds=(0, None)" in repr(stored["calls"]["TVDeconv"])


def test_they_load_in_a_process_that_has_not_imported_the_package():
    code = f"import torch; assert len(torch.load({str(FILE)!r}, weights_only=False)['calls']) == 12"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_new_pickles_name_only_public_modules():
    content = pickle.dumps(torch.load(FILE, weights_only=False), protocol=2)
    named = {arg.split()[0] for op, arg, _ in pickletools.genops(content) if op.name == "GLOBAL"}
    ours = {name for name in named if name.startswith("tvtorch")}
    parts = "io", "kernels", "prox", "stored", "transforms"
    assert ours == {"tvtorch", *(f"tvtorch.{part}" for part in parts)}


def test_layers_under_the_first_rules_give_what_they_gave():
    stored = torch.load(FILE.with_name("pickles-3.pt"), weights_only=False)
    layers = stored["layers"] | {
        "sparse": tvtorch.io.read_layer(FILE.with_name("layer-2.safetensors"))
    }
    for name, layer in [*stored["layers"].items(), *layers.items()]:
        close(pickle.loads(pickle.dumps(layer))(stored["image"]), stored["outputs"][name], 1e-4)
    state = stored["layers"]["automatic"].state_dict()
    del state["rules"]
    fresh = tvtorch.ADMM(torch.ones(5, 5), iterations=4, per_iteration=True)
    fresh.load_state_dict(state)
    close(fresh(stored["image"]), stored["outputs"]["automatic"], 1e-4)


def test_a_weights_file_of_format_3_gives_what_it_gave():
    image = torch.load(FILE.with_name("pickles-3.pt"), weights_only=False)["image"]
    layer = tvtorch.io.read_layer(FILE.with_name("layer-3.safetensors"))
    close(layer(image), torch.load(FILE.with_name("layer-3.pt")), 1e-4)


def test_new_operators_and_priors_name_only_public_modules():
    camera = tvtorch.Mosaic() @ tvtorch.Stack([torch.ones(3, 3), torch.nn.Identity()])
    content = pickle.dumps([tvtorch.ADMM(camera, "filters"), tvtorch.DeconvNet.pretrained()], 2)
    assert b"tvtorch._" not in content
    assert b"tvtorch.priors._" not in content
