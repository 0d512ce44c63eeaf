"""The one ADMM loop, its terms and its linear solves."""
