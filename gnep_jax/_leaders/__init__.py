"""Games with leaders, solved as a sequence of ordinary games. Begin with `loop.py`."""
