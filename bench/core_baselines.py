"""The programs that the exact core is timed against. Both take m0 = 0 and M0 = G = W = D0 = I."""

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm.inference import lgssm_smoother, make_lgssm_params
from scipy.linalg import cho_factor, cho_solve


def numpy_smoother(F, V, Y):
    """A textbook filter and Rauch-Tung-Striebel smoother: smoothed means, F H F' and D_T."""
    steps, _, size = F.shape
    G, W, D = np.eye(size), np.eye(size), np.eye(Y.shape[2])
    m, M, a, A = [np.zeros((size, Y.shape[2]))], [np.eye(size)], [], []
    for t in range(steps):
        a.append(G @ m[t])
        A.append(G @ M[t] @ G.T + W)
        cross, residual = F[t] @ A[t], Y[t] - F[t] @ a[t]
        factor = cho_factor(cross @ F[t].T + V, check_finite=False)
        weighted = cho_solve(factor, residual, check_finite=False)
        m.append(a[t] + cross.T @ weighted)
        M.append(A[t] - cross.T @ cho_solve(factor, cross, check_finite=False))
        D = D + residual.T @ weighted
    h, H, fitted = [m[-1]], M[-1], []
    for t in reversed(range(steps)):
        fitted.append(F[t] @ H @ F[t].T)
        gain = cho_solve(cho_factor(A[t], check_finite=False), G @ M[t], check_finite=False).T
        h.append(m[t] + gain @ (h[-1] - a[t]))
        H = M[t] + gain @ (H - A[t]) @ gain.T
    return np.stack(h[::-1]), np.stack(fitted[::-1]), D


@jax.jit
def dynamax_means(F, V, Y):
    """dynamax's smoothed means of Theta_1..T, vmapped over columns, which share covariances."""

    identity = jnp.eye(F.shape[2])
    # Its first state is Theta_1, whose prior covariance is M0 + W.
    params = make_lgssm_params(identity[0] * 0, 2 * identity, identity, identity, F, V)
    return jax.vmap(lambda y: lgssm_smoother(params, y).smoothed_means, 2, 2)(Y)
