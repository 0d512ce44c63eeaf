"""The functions: they check input, choose defaults and build terms."""
