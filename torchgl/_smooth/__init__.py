"""The paper's method, whole: `OPADMM`, its two baselines, the exact solver and the gradient.

Start at `tensor/step.py`, which has one step on one screen, and `tensor/admm.py`, Algorithm 1.
"""
