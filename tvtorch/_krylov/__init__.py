"""`kadmm`, `KADMM` and `arnoldi`."""
