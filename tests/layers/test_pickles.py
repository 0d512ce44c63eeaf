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
