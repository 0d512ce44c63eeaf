"""The steps in Triton, for NVIDIA's and AMD's cards."""
