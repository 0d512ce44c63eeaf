"""`deconvolve`, `denoise` and their layers. `solver` shows the way of one call."""
