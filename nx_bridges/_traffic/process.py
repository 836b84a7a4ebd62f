"""Gaussian process regression, on arrays alone.

The observations r are normal with the covariance ``K = sum_c variance_c K_c + diag(noise)``, where
each K_c is a known matrix. The posterior mean of component c at any edge is then
``variance_c K_c(edge, observations) a``, with the coefficients ``a = K^-1 r``.

All the dense algebra is NumPy's. SciPy has a BLAS of its own, and the waiting threads of the two
slow each other down when their calls alternate.
"""

import numpy as np

from .._core.arrays import Floats, Ints

_OWN_SD, _COMMON_SD = 0.6, 0.5
"""The logarithm of a component's standard deviation departs from its default by about this much by
itself, and by this much together with all the others. So few counts leave the defaults in place."""
_STEPS, _LONGEST_STEP = 4, 1.5
"""The steps of the fit, each of which changes a log variance by at most so much. Further steps
change the held-out errors by under 1%."""
_JITTER = 1e-9
"""Added to the diagonal, whose entries are about 0.1, so that rounding leaves it definite."""


def factored(kernels: Floats, variances: Floats, noise: Floats) -> Floats:
    """Return the lower Cholesky factor of K."""
    covariance = np.tensordot(variances, kernels, 1)
    covariance[np.diag_indices(len(noise))] += noise + _JITTER
    return np.asarray(np.linalg.cholesky(covariance), dtype=float)


def _inverse(factor: Floats) -> Floats:
    """Return ``K^-1`` from its Cholesky factor."""
    lower = np.linalg.inv(factor)
    return lower.T @ lower


def fit_variances(kernels: Floats, residuals: Floats, noise: Floats, default_sd: Floats) -> Floats:
    """Return the components' variances at the posterior's mode. `residuals` has a sample a column.

    The marginal likelihood is climbed in the log variances, with the average information matrix
    in place of the Hessian, as in restricted maximum likelihood. That needs no product of two K's.
    """
    components, samples = len(kernels), residuals.shape[1]
    prior_precision = np.linalg.inv(4 * (_OWN_SD**2 * np.eye(components) + _COMMON_SD**2))
    departure = np.zeros(components)
    for _ in range(_STEPS if len(residuals) else 0):
        variances = default_sd**2 * np.exp(departure)
        precision = _inverse(factored(kernels, variances, noise))
        coefficients = precision @ residuals
        parts = variances[:, None, None] * (kernels @ coefficients)
        traces = variances * (kernels.reshape(components, -1) @ precision.ravel())
        gradient = (np.tensordot(parts, coefficients) - samples * traces) / 2
        information = np.tensordot(parts, precision @ parts, ([1, 2], [1, 2])) / 2
        step = np.linalg.solve(
            information + prior_precision, gradient - prior_precision @ departure
        )
        departure += step / max(abs(step).max() / _LONGEST_STEP, 1.0)
    return default_sd**2 * np.exp(departure)


def left_out(factor: Floats, coefficients: Floats, group: Ints) -> tuple[Floats, Floats]:
    """Return each observation's residual and variance when its group is predicted by the others.

    With B the group's block of ``K^-1``, those are ``B^-1 a`` and the diagonal of ``B^-1``.
    """
    precision = _inverse(factor)
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    residual, variance = np.zeros((2, len(group)))
    for size in np.unique(sizes[sizes > 0]).tolist():
        members = order[sizes[group[order]] == size].reshape(-1, size)
        covariance = np.linalg.inv(precision[members[:, :, None], members[:, None, :]])
        residual[members] = np.einsum("gij,gj->gi", covariance, coefficients[members])
        variance[members] = np.einsum("gii->gi", covariance)
    return residual, variance
