"""Every published model a second time, from its paper's equations and with its paper's symbols.

Each function gives dN/dt, or the next generation, for two species. Nothing here uses spatialri.
"""

import numpy as np

PAIRS = ((0, 1), (1, 0))


def dieckmann(n, b, d, K, allee=False, fighting=(0, 0)):
    """Box 15.1, eq. a, without movement. The Box has b = d = K = fighting = 1."""
    change = []
    for i, j in PAIRS:
        births = b[i] * np.sqrt(n[i]) if allee else b[i]
        deaths = d[i] * (1 + fighting[i] * n[j])
        change.append(births * n[i] - deaths * (n[0] + n[1]) / K[i] * n[i])
    return np.array(change)


def dieckmann_mobility(n, m, escape, threshold, steepness):
    return np.array(
        [m[i] + escape[i] / (1 + np.exp(steepness[i] * (threshold[i] - n[j]))) for i, j in PAIRS]
    )


def schreiber(N, lam, alpha, beta, b, survival=(0, 0)):
    """Eqs. 2 and 3, plus any adults that survive."""
    N1, N2 = N
    next1 = N1 * N1 / (N1 + b[0] * N2) * lam[0] / (1 + alpha[0] * N1 + beta[0] * N2)
    next2 = N2 * N2 / (N2 + b[1] * N1) * lam[1] / (1 + alpha[1] * N2 + beta[1] * N1)
    return np.array([next1 + survival[0] * N1, next2 + survival[1] * N2])


def iritani_noriyuki(N, r, v, b, c, p, q, activity=(1, 1)):
    """Eqs. 1 to 3."""
    NX, NY = N
    (pXX, pXY), (pYX, pYY), (qXX, qYY) = *p, q
    fX = activity[0] * NX / (activity[0] * NX + activity[1] * NY)
    fY = 1 - fX
    EX = ((1 - c) + c * (pXX + pXY * qXX * fY) * fX / (fX * pXX + fY * pXY)) * r
    EY = ((1 - c) + c * (pYY + pYX * qYY * fX) * fY / (fY * pYY + fX * pYX)) * r
    return np.array([NX * EX / (1 + v * NX + v * b * NY), NY * EY / (1 + v * b * NX + v * NY)])


def iritani_noriyuki_ode(N, **parameters):
    """Eq. 4."""
    return iritani_noriyuki(N, **parameters) - np.asarray(N)


def lotka_volterra(N, r, alpha):
    """Yamamichi et al., eq. 1."""
    return np.array([N[i] * r[i] * (1 - alpha[i][i] * N[i] - alpha[i][j] * N[j]) for i, j in PAIRS])


def consumer_resource(state, a, c, d, l, K, epsilon=1, w=(1, 1)):
    """Eq. 2, where eqs. 10 and 12 put a factor w on births."""
    N, R = state[:2], state[2:]
    dN = [N[i] * (w[i] * sum(c[i][j] * a[i][j] * R[j] for j in (0, 1)) - d[i]) for i in (0, 1)]
    dR = [
        R[i] * (l[i] * (1 - R[i] / K[i]) - sum(a[j][i] * N[j] for j in (0, 1))) / epsilon
        for i in (0, 1)
    ]
    return np.array(dN + dR)


def apparent_competition(state, l, K, a, c, mu, epsilon):
    """Eq. 1.I, whose m is mu."""
    N, P = state[:2], state[2:]
    dN = [N[i] * (l[i] * (1 - N[i] / K[i]) - sum(a[j][i] * P[j] for j in (0, 1))) for i in (0, 1)]
    dP = [
        P[i] * (sum(c[i][j] * a[i][j] * N[j] for j in (0, 1)) - mu[i] * P[i]) / epsilon
        for i in (0, 1)
    ]
    return np.array(dN + dP)


def kishi_nakazawa(N, r, b, d, alpha):
    """Eq. 8."""
    N1, N2 = N
    growth1 = r[0] * (N1 / (N1 + b[0] * N2) - d[0] - alpha[0][0] * N1 - alpha[0][1] * N2)
    growth2 = r[1] * (N2 / (b[1] * N1 + N2) - d[1] - alpha[1][0] * N1 - alpha[1][1] * N2)
    return np.array([N1 * growth1, N2 * growth2])


def saturating_interference(state, a, c, d, l, K, h, b):
    """Eq. 9."""
    N, R = state[:2], state[2:]
    busy = [1 + sum(a[i][k] * h[i][k] * R[k] for k in (0, 1)) for i in (0, 1)]
    food = [sum(c[i][j] * a[i][j] * R[j] / busy[i] for j in (0, 1)) for i in (0, 1)]
    dN = [N[i] * (N[i] / (N[i] + b[i] * N[j]) * food[i] - d[i]) for i, j in PAIRS]
    dR = [
        R[i] * (l[i] * (1 - R[i] / K[i]) - sum(a[j][i] * N[j] / busy[j] for j in (0, 1)))
        for i in (0, 1)
    ]
    return np.array(dN + dR)


def refuge_interference(N, p, b, **resources):
    """Eq. 10."""
    w = [p + (1 - p) * N[i] / (N[i] + b[i] * N[j]) for i, j in PAIRS]
    return consumer_resource(N, w=w, **resources)


def adaptation_load(N, r, alpha, e):
    """Eq. 11."""
    N1, N2 = N
    growth1 = r[0] * (1 - alpha[0][0] * (1 + e[0] * N1) * N1 - alpha[0][1] * N2)
    growth2 = r[1] * (1 - alpha[1][0] * N1 - alpha[1][1] * (1 + e[1] * N2) * N2)
    return np.array([N1 * growth1, N2 * growth2])


def local_mate_competition(N, k, **resources):
    """Eq. 12."""
    return consumer_resource(N, w=[1 - N[i] / (2 * (k[i] + N[i])) for i in (0, 1)], **resources)
