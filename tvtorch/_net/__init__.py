"""All of `DeconvNet`: the layer, its stages, its weights and its own CPU kernels."""
