"""The estimator written out plainly in float64: the reference for the tuned one."""

import numpy as np
from scipy.linalg import toeplitz


def diagonal_sums(matrix):
    return np.array([np.trace(matrix, lag) for lag in range(len(matrix))])


def toeplitz_fit(scatter):
    """Fisher scoring over lags, with dense matrices."""
    q = len(scatter)
    basis = np.array([toeplitz(row) for row in np.eye(q)])

    def cost(psi):
        if np.linalg.eigvalsh(psi)[0] <= 0:
            return np.inf
        return np.linalg.slogdet(psi)[1] + np.trace(np.linalg.solve(psi, scatter))

    psi = toeplitz(diagonal_sums(scatter) / q)
    for _ in range(100):
        root = np.linalg.inv(np.linalg.cholesky(psi))
        design = (root @ basis @ root.T).reshape(q, -1).T
        misfit = root @ scatter @ root.T - np.eye(q)
        step = toeplitz(np.linalg.lstsq(design, misfit.ravel(), rcond=None)[0])
        while cost(psi + step) > cost(psi) + 1e-11:
            step /= 2
        psi = psi + step
        if np.abs(root @ step @ root.T).max() < 1e-9:
            break
    return psi


def plain_fit(X, floor=0.0, n_sweeps=25):
    """Fit (r, p, q) trials of one condition, with a mean weighted by 1/δ."""
    r, p, q = X.shape
    gamma, delta = np.eye(p) * X.var(), np.ones(r)
    for _ in range(n_sweeps):
        shares = (1 / delta) / np.sum(1 / delta)
        E = X - np.tensordot(shares, X, 1)
        inverse = np.linalg.inv(gamma)
        scatter = sum(e.T @ inverse @ e / d for e, d in zip(E, delta, strict=True))
        scatter /= np.trace(scatter) / q
        psi = toeplitz_fit(scatter + floor * np.eye(q))
        products = E @ np.linalg.inv(psi) @ E.transpose(0, 2, 1)
        delta = np.einsum("ij,kij->k", inverse, products) / (1 - shares)
        delta /= delta.mean()
        n_samples = (r - 1) * np.trace(np.linalg.solve(psi, scatter))
        gamma = np.tensordot(1 / delta, products, 1) / n_samples
    return gamma * psi[0, 0], psi / psi[0, 0], delta


def equation_residuals(model, X):
    """Return the largest residual of each of the paper's equations, whitened."""
    X = X.reshape(-1, *X.shape[-3:])
    delta = np.diag(model.delta) if model.delta.ndim == 1 else model.delta
    white = X
    for axis, factor in enumerate((model.gamma, model.psi, delta), 1):
        root = np.linalg.inv(np.linalg.cholesky(factor))
        white = np.moveaxis(np.tensordot(root, white, (1, axis)), 0, axis)
    misfits = []
    for axis in (1, 2, 3):
        rows = np.moveaxis(white, axis, 0).reshape(X.shape[axis], -1)
        misfits.append(rows @ rows.T / rows.shape[1] - np.eye(len(rows)))
    root = np.linalg.inv(np.linalg.cholesky(model.psi))
    lagged = diagonal_sums(root.T @ misfits[1] @ root) / np.sum(root**2)
    return {
        "gamma": np.abs(misfits[0]).max(),
        "toeplitz": np.abs(lagged).max(),
        "psi": np.abs(misfits[1]).max(),
        "diagonal": np.abs(np.diagonal(misfits[2])).max(),
        "delta": np.abs(misfits[2]).max(),
    }
