"""`PredictiveGraph`, whole. Start at `tensor/backend.py`, which has one step on one screen."""
