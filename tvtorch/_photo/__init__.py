"""`deblur` and `estimate_kernel`: photographs as cameras make them."""
