"""OME-Zarr images, as other programs write them."""


def put_array(group, name, values):
    group.create_array(name, shape=values.shape, dtype=values.dtype)[...] = values


def image_group(group, pixels, axes=None, levels=1, transformation=None):
    axes = axes or [{"name": name, "type": "space"} for name in "zyx"[-pixels.ndim :]]
    steps = [transformation or {"type": "scale", "scale": [1] * pixels.ndim}]
    datasets = [{"path": str(i), "coordinateTransformations": steps} for i in range(levels)]
    group.attrs["ome"] = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": datasets}]}
    for i in range(levels):
        put_array(group, str(i), pixels[..., :: 2**i, :: 2**i])
    return group
