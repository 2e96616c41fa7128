"""Run a traced function in NumPy. That is slow, but for a few calls it beats compiling."""
