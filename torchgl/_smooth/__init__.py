"""The paper's method: `OPADMM` and its two baselines, with the batch solver in `exact/`.

Start at `tensor/admm.py`, which has Algorithm 1 and leads on to what runs by default.
"""
