"""The solvers. `loop.py` is the place to start reading, and `attempt.py` the next."""
