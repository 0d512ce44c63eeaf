"""The layers, which hold parameters and leave the work to the functions."""
