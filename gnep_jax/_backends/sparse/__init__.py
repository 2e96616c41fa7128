"""Which entries of a Jacobian may be other than 0, read from the traced function."""
