"""CPU kernels for the steps of the loop. Only `ops` is imported from outside: it loads the rest."""
