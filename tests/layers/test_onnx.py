"""The layers export to ONNX with their default options, and onnxruntime agrees with torch."""

import pytest
import torch
from references import camera, close, photograph, shake

import tvtorch

onnxruntime = pytest.importorskip("onnxruntime")


@pytest.mark.parametrize("name", ["TVDeconv", "TVDenoise", "DeconvNet"])
def test_onnxruntime_gives_the_same(tmp_path, name):
    scenes = [torch.stack([x, x.T, x.flip(0)])[None] for x in (camera(36), 1 - camera(36))]
    example, other = (photograph(scene, shake(5), 0.02)[1] for scene in scenes)
    layer, rest = {
        "TVDeconv": lambda: (tvtorch.TVDeconv(shake(5)), ()),
        "TVDenoise": lambda: (tvtorch.TVDenoise(), ()),
        "DeconvNet": lambda: (tvtorch.DeconvNet.pretrained(), (shake(5),)),
    }[name]()
    # The exporter's optimiser takes minutes over a graph of this length.
    torch.onnx.export(layer.eval(), (example, *rest), tmp_path / "layer.onnx", optimize=False)
    session = onnxruntime.InferenceSession(tmp_path / "layer.onnx")
    feed = {i.name: x.numpy() for i, x in zip(session.get_inputs(), (other, *rest), strict=True)}
    close(session.run(None, feed)[0], layer(other, *rest), 2e-3)
