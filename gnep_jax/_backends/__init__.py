"""Ways to run a traced function: in NumPy, as native code, or by XLA. None knows of games.

`choice.py` is the one place that picks among them. On each, a function means what it does in JAX.
"""
