"""Random models, and their posterior worked out in NumPy as one joint Gaussian."""

import dataclasses

import numpy as np
from scipy import linalg, special, stats

from jaxmech import dlm


def random_cov(rng, size, rank=None):
    root = rng.normal(size=(size, 2 * size if rank is None else rank))
    return root @ root.T / root.shape[1]


def all_columns(size):
    rng = np.random.default_rng(99)
    return {
        "wishart": dlm.InverseWishart(size + 6, random_cov(rng, size)),
        "scaled": dlm.ScaledCorrelation(4, 1.5, random_cov(rng, size)),
        "known": dlm.Known(random_cov(rng, size)),
        "diagonal": dlm.Diagonal(4, rng.uniform(0.5, 2, size)),
    }


@dataclasses.dataclass
class Case:
    """Full stacks for N data rows and then M new rows; `given` is what the model is told."""

    F: np.ndarray
    G: np.ndarray
    V: np.ndarray
    W: np.ndarray
    m0: np.ndarray
    M0: np.ndarray
    Y: np.ndarray
    given: dict
    new: dict

    def model(self, columns="wishart", **changes):
        return dlm.Model(**self.given | changes, columns=all_columns(self.Y.shape[2])[columns])

    def filtered(self, columns="wishart"):
        return dlm.filter(self.model(columns), self.Y)


def make_case(
    T=4, N=3, p=2, S=2, M=2, *, G="stack", V="stack", W="stack", rank=None, missing=(), seed=0
):
    rng = np.random.default_rng(seed)

    def part(kind, make, size, neutral):
        if kind == "stack":
            return (np.stack([make() for _ in range(T)]),) * 2
        given = {"matrix": make(), "number": 0.7, None: None}[kind]
        full = given if kind == "matrix" else (given or neutral) * np.eye(size)
        return np.broadcast_to(full, (T, size, size)), given

    F = rng.normal(size=(T, N + M, p))
    G, G_given = part(G, lambda: rng.normal(size=(p, p)) / np.sqrt(p), p, 1.0)
    V, V_given = part(V, lambda: random_cov(rng, N + M), N + M, None)
    W, W_given = part(W, lambda: random_cov(rng, p, rank), p, 0.0)
    m0, M0, Y = rng.normal(size=(p, S)), random_cov(rng, p, rank), rng.normal(size=(T, N, S))
    for t, row in missing:
        Y[t, row] = np.nan
    given = dict(F=F[:, :N], G=G_given, V=V_given, W=W_given, m0=m0, M0=M0)
    new = dict(F=F[:, N:], V=V_given)
    if np.ndim(V_given):
        given["V"] = V_given[..., :N, :N]
        new |= dict(J=V_given[..., :N, N:], V=V_given[..., N:, N:])
    return Case(F, G, V, W, m0, M0, Y, given, new)


class Dense:
    """The joint Gaussian of all states, data rows and new rows, given the data of `upto` steps."""

    def __init__(self, case, upto=None):
        (T, N, _), p, rows = case.Y.shape, len(case.m0), case.F.shape[1]
        shocks = np.eye((T + 1) * p).reshape(T + 1, p, -1)
        states = [shocks[0]]
        for t in range(T):
            states.append(case.G[t] @ states[-1] + shocks[t + 1])
        loading = np.vstack([*states, *(case.F @ np.stack(states[1:]))])
        mean = loading[:, :p] @ case.m0
        cov = loading @ linalg.block_diag(case.M0, *case.W) @ loading.T
        cov += linalg.block_diag(np.zeros(((T + 1) * p,) * 2), *case.V)

        self.states = np.arange((T + 1) * p).reshape(T + 1, p)
        outputs = (T + 1) * p + np.arange(T * rows).reshape(T, rows)
        self.data, self.new = outputs[:, :N], outputs[:, N:]
        self.observed = ~np.isnan(case.Y[:, :, 0])
        used = self.observed & (np.arange(T) < (T if upto is None else upto))[:, None]
        seen = self.data[used]
        self.residual, self.data_cov = case.Y[used] - mean[seen], cov[np.ix_(seen, seen)]
        weights = np.linalg.solve(self.data_cov, cov[seen]).T
        self.mean, self.cov = mean + weights @ self.residual, cov - weights @ cov[seen]
        self.scatter = self.residual.T @ np.linalg.solve(self.data_cov, self.residual)
        self.case = case

    def blocks(self, indices):
        return self.mean[indices], np.stack([self.cov[np.ix_(i, i)] for i in indices])

    def fitted(self):
        mean, cov = self.blocks(self.states[1:])
        F = self.case.F[:, : self.data.shape[1]] * self.observed[:, :, None]
        return F @ mean, F @ cov @ F.mT


def log_marginal(columns, residual, row_cov):
    """The density of centred rows with Sigma integrated out, from SciPy's distributions."""
    n, S = residual.shape

    def student(x, shape, dof):
        return stats.multivariate_t(np.zeros(len(x)), shape, df=float(dof)).logpdf(x)

    if isinstance(columns, dlm.Known):
        return stats.matrix_normal(None, row_cov, np.asarray(columns.Sigma)).logpdf(residual)
    if isinstance(columns, dlm.Diagonal):
        scales = np.asarray(columns.d / columns.n)
        return sum(student(residual[:, j], scales[j] * row_cov, 2 * columns.n) for j in range(S))
    if isinstance(columns, dlm.ScaledCorrelation):
        shape = np.kron(row_cov, np.asarray(columns.R * columns.d / columns.n))
        return student(residual.ravel(), shape, 2 * columns.n)
    # Bayes' rule at one Sigma: marginal = likelihood x prior / posterior.
    dof, D, Sigma = float(columns.n), np.asarray(columns.D), np.eye(S)
    posterior = stats.invwishart(dof + n, D + residual.T @ np.linalg.solve(row_cov, residual))
    likelihood = stats.matrix_normal(None, row_cov, Sigma).logpdf(residual)
    return likelihood + stats.invwishart(dof, D).logpdf(Sigma) - posterior.logpdf(Sigma)


def log_mean_exp(values, axis):
    return special.logsumexp(values, axis=axis) - np.log(values.shape[axis])


def assert_close(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


CASES = {
    "all vary, rows missing": dict(N=3, p=3, missing=[(0, 1), (2, slice(None))]),
    "many rows, rows missing": dict(N=5, p=2, V="matrix", G="matrix", missing=[(1, 0), (3, 4)]),
    "random walk, singular": dict(N=2, p=4, G=None, W="matrix", V="matrix", rank=2),
    "static": dict(N=2, p=3, G=None, W=None, V="number", missing=[(1, 1)]),
    "many rows, numbers, singular": dict(N=6, p=2, G=None, W="number", V="number", rank=1),
    "no state noise, singular": dict(N=2, p=3, S=1, G="matrix", W=None, rank=2),
}
