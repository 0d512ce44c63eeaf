"""Linear operators, and the index arithmetic that they share."""
