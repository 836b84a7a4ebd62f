"""Optimise over enumerated paths with general tools."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog


def is_feasible(matrix, count, sd, limit, agents):
    """Decide by a linear program whether any mass on the paths fits the exact rows."""
    if not matrix.shape[1]:
        return False
    exact = (sd == 0) & ~limit
    answer = linprog(
        np.zeros(matrix.shape[1]),
        A_ub=matrix[limit],
        b_ub=count[limit],
        A_eq=np.vstack([matrix[exact], np.ones(matrix.shape[1])]),
        b_eq=np.append(count[exact], agents),
    )
    assert answer.status in (0, 2), answer.message
    return answer.status == 0


def usable(matrix, target):
    """Return the paths that carry mass in some solution of ``matrix @ mass == target``."""
    rows, n = matrix.shape
    eye = sp.eye(n)
    answer = linprog(
        np.concatenate([np.zeros(n), -np.ones(n), [0]]),
        A_ub=sp.hstack([-eye, eye, np.zeros((n, 1))]),
        b_ub=np.zeros(n),
        A_eq=np.hstack([matrix, np.zeros((rows, n)), -target[:, None]]),
        b_eq=np.zeros(rows),
        bounds=[(0, None)] * n + [(0, 1)] * n + [(0, None)],
    )
    return answer.x[n:-1] > 0.5


def project(prior, matrix, count, agents, sd=0):
    """Return the masses nearest to `prior` that fit the counts, by dense Newton steps."""
    variance = np.append(np.broadcast_to(sd, len(count)) ** 2 / agents, 0)
    matrix, target = np.vstack([matrix, np.ones(len(prior))]), np.append(count, agents)
    keep, x = usable(matrix[variance == 0], target[variance == 0]), np.zeros(len(target))
    matrix, target, mass = matrix[:, keep], target / agents, prior[keep] / prior[keep].sum()
    for _ in range(500):
        misfit = matrix @ mass - target + variance * x
        if abs(misfit).sum() < 1e-12:
            break
        hessian = (matrix * mass) @ matrix.T + np.diag(variance)
        step = np.linalg.lstsq(hessian, -misfit, rcond=1e-14)[0]
        step /= max(1, abs(step @ matrix).max())
        mass, x = mass * np.exp(step @ matrix), x + step
    assert abs(misfit).sum() < 1e-11
    out = np.zeros(len(prior))
    out[keep] = agents * mass
    return out


def convex(prior, matrix, count, sd, limit, agents):
    """Return the masses that minimise the stated objective, by CVXPY."""
    import cvxpy as cp

    mass = cp.Variable(len(prior))
    noisy, exact = sd > 0, (sd == 0) & ~limit
    misfit = matrix @ mass - count / agents
    objective = cp.sum(cp.rel_entr(mass, prior))
    if noisy.any():
        objective += agents * cp.sum_squares(misfit[noisy] / sd[noisy]) / 2
    rules = [cp.sum(mass) == 1] + [
        rule(misfit[rows])
        for rows, rule in ((exact, lambda m: m == 0), (limit, lambda m: m <= 0))
        if rows.any()
    ]
    problem = cp.Problem(cp.Minimize(objective), rules)
    problem.solve(solver="SCS", eps=1e-10, max_iters=200_000)
    assert problem.status == "optimal"
    return agents * mass.value
