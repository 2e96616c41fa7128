"""Feedback equilibria, by a sequence of linear-quadratic games.

Read `riccati.py`, which solves one such game, `conditions.py`, which tests a path, `step.py`, which
moves it, and then `iteration.py`. `newton.py` has the exact step, for games that need it.
"""
