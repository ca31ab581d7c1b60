"""What every streaming layer shares. Start at `streaming.py`, which has the way of a sample.

It imports no method, but it does know a few things of them: the keys `w`, `_steps` and `_ends` that
their buffers share, and `candidates="auto"`, which only the paper's method has.
"""
