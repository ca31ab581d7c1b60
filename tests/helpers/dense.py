"""Independent answers: the equations with S as a matrix, in NumPy, sharing no code with torchgl."""

import numpy as np
import pandas as pd
from scipy.optimize import nnls


def incidence(n):
    """S, such that Sw are the degrees."""
    row, col = np.triu_indices(n, 1)
    S = np.zeros((n, len(row)))
    S[row, np.arange(len(row))] = S[col, np.arange(len(row))] = 1
    return S


def distances(xs, forgetting=0.0, debias=True):
    """Yield z after each [N, F] sample, one pair at a time. A pair not yet read is infinite."""
    pairs = list(zip(*np.triu_indices(xs.shape[1], 1), strict=True))
    z, seen = np.zeros(len(pairs)), np.zeros(len(pairs))
    for x in xs:
        for p, (i, j) in enumerate(pairs):
            sample = np.sum((x[i] - x[j]) ** 2)
            if not np.isnan(sample):
                seen[p] += 1
                gamma = max(forgetting, 1 / seen[p]) if debias else forgetting
                z[p] = (1 - gamma) * z[p] + gamma * sample
        yield np.where(seen > 0, z, np.inf)


def padmm(zs, n, alpha, beta, rho, tau1, tau2, iterations=1):
    """Yield w, v and λ after the iterations on each z."""
    S = incidence(n)
    w, v, lam = np.zeros(S.shape[1]), np.zeros(n), np.zeros(n)
    for z in zs:
        for _ in range(iterations):
            w_bar = w - tau1 * rho * S.T @ (S @ w - v + lam / rho)
            w = np.maximum((w_bar - 2 * tau1 * z) / (2 * tau1 * beta + 1), 0)
            v_bar = v + tau2 * rho * (S @ w - v + lam / rho)
            v = (v_bar + np.sqrt(v_bar**2 + 4 * tau2 * alpha)) / 2
            lam = lam + rho * (S @ w - v)
        yield w, v, lam


def minimiser(z, alpha, beta):
    """The exact w, by Newton's method on the dual. Nodes with no finite distance get no edges."""
    n = round((1 + np.sqrt(1 + 8 * len(z))) / 2)
    upper = np.triu_indices(n, 1)
    Z = np.full((n, n), np.inf)
    Z[upper] = Z.T[upper] = z
    read = np.ix_(*[np.isfinite(Z).any(1)] * 2)
    mu, theta = Z[read].min(1), np.sqrt(alpha * beta)
    for easier in 4.0 ** np.arange(
        8, -1, -1
    ):  # a dense graph first, as the start for a sparser one
        mu = _dual(Z[read], easier * theta, np.maximum(mu, theta))
    W = np.zeros((n, n))
    W[read] = np.maximum(mu[:, None] + mu - 2 * Z[read], 0) / (2 * beta)
    return W[upper]


def _dual(Z, theta, mu):
    def gradient(mu):
        return np.maximum(mu[:, None] + mu - 2 * Z, 0).sum(1) / 2 - theta**2 / mu

    for _ in range(500):
        active = mu[:, None] + mu > 2 * Z
        hessian = active / 2 + np.diag(active.sum(1) / 2 + (theta / mu) ** 2)
        step = np.linalg.solve(hessian, -gradient(mu))
        if np.abs(gradient(mu) * mu).max() < 1e-10 * theta**2 or np.abs(step / mu).max() < 1e-13:
            return mu
        while (mu + step).min() <= 0 or gradient(mu + step) @ step > -1e-3 * gradient(mu) @ step:
            step /= 2
        mu = mu + step
    raise AssertionError("the reference solver did not converge")


def tracking_error(layer):
    """The relative distance from the layer's w to the minimiser for its own z, α and β."""
    exact = minimiser(layer.z.cpu().numpy(), float(layer.alpha), float(layer.beta))
    return np.linalg.norm(layer.w.cpu().numpy() - exact) / np.linalg.norm(exact)


def detrended(xs, span=0, period=None):
    """By pandas: a series [T, N] less its levels, and then less its means at the same phase."""
    table = pd.DataFrame(np.asarray(xs, float))
    if span:
        table -= table.ewm(span=span).mean().shift()
    if period:
        phases = table.groupby(table.index % period)
        table -= phases.transform(lambda phase: phase.expanding().mean().shift())
    return table.to_numpy()


def moments(xs, horizon, forgetting=0.0):
    """Faded sums of centred products of a series [T, N]: of u uᵀ, of y uᵀ and of y².

    A gap is filled for 8 steps, and beyond them the node adds nothing.
    """
    n, keep = xs.shape[1], 1 - forgetting
    filled = pd.DataFrame(xs).ffill(limit=8).to_numpy()
    gram, cross, spread = np.zeros((n, n)), np.zeros((n, n)), np.zeros(n)
    weight, mean = np.zeros((2, n)), np.zeros((2, n))
    for t in range(len(xs) - horizon):
        ahead = filled[t + 1 : t + 1 + horizon].mean(0) if horizon else filled[t]
        values = np.array([filled[t], ahead + 0 * filled[t]])
        weight = keep * weight + ~np.isnan(values)
        delta, share = np.nan_to_num(values - mean), 1 / weight.clip(1)
        mean, (u, y) = mean + share * delta, delta * np.sqrt(1 - share)
        gram, cross = keep * gram + np.outer(u, u), keep * cross + np.outer(y, u)
        spread = keep * spread + y * y
    return gram, cross, spread


def regression(gram, cross, spread, node, horizon):
    """A and c of a node's ½ bᵀAb - cᵀb, in standardised units, once its own term is solved for."""
    scale = np.diag(gram) ** -0.5
    G, c = gram * np.outer(scale, scale), cross[node] * scale * scale[node]
    if not horizon:
        return G + 0.05 * np.eye(len(G)), c
    ridge = 0.5 * (spread[node] * scale[node] ** 2 - c[node] ** 2)
    return G - np.outer(G[node], G[node]) + ridge * np.eye(len(G)), c - G[node] * c[node]


def nonnegative(A, c, among):
    """The minimiser over b >= 0 on these sources, by SciPy."""
    L, b = np.linalg.cholesky(A[np.ix_(among, among)]), np.zeros(len(c))
    b[among] = nnls(L.T, np.linalg.solve(L, c[among]))[0]
    return b
