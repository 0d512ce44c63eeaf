"""Finding the kernel from the photograph, coarse to fine."""
