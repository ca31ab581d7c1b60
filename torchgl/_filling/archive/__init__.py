"""Filling a whole series from both sides of each gap.

Tables here are [C, T]: a row for each channel, which is one feature of one node, and NaN in a gap.
Read `model` first, and then `imputer`, which chooses among the model's variants and averages them.
"""
