"""The Routh–Hurwitz test, with bounds on its rounding. It is ten times quicker than eigenvalues."""

from episweep_kernels.jit import compiled
from episweep_system.arrays import Floats

STABLE, NEUTRAL, UNSTABLE = -1, 0, 1
UNDECIDED = 3
"""Only with delays: the state is not known to be one that the model can reach, or its roots defy counting."""

_ROUNDING = 1e-13


@compiled
def hurwitz_verdict(a: Floats, vectors: Floats) -> int:
    """NEUTRAL if rounding leaves it open. Eight `vectors` are overwritten."""
    n, row, error = len(a), vectors[0], vectors[1]
    _characteristic(a, vectors)
    for k in range(n + 1):
        error[k] *= _ROUNDING
        if row[k] < -error[k]:
            return UNSTABLE
    # Routh's table in place: its two latest rows are the alternate coefficients from k - 1 and from k.
    for k in range(1, n + 1):
        if not row[k] > error[k]:
            return UNSTABLE if row[k] < -error[k] else NEUTRAL
        ratio = row[k - 1] / row[k]
        doubt = (error[k - 1] + ratio * error[k]) / (row[k] - error[k])
        for i in range(k + 1, n, 2):
            row[i] -= ratio * row[i + 1]
            error[i] += (ratio + doubt) * error[i + 1] + doubt * abs(row[i + 1])
    return STABLE


@compiled
def _characteristic(a: Floats, v: Floats) -> None:
    """The coefficients of det(λ − a), highest first, by Berkowitz's method, which never divides.

    They go into v[0]. Each odd row of v holds what the row before would be if no terms cancelled.
    """
    v[0, 0] = v[1, 0] = 1.0
    for k in range(len(a)):
        # v[2] is the new row times powers of the leading block times the new column.
        v[2, 0], v[3, 0] = a[k, k], abs(a[k, k])
        now, then = 4, 6
        for i in range(k):
            v[now, i], v[now + 1, i] = a[i, k], abs(a[i, k])
        for power in range(1, k + 1):
            for i in range(k if power == k else 0, k + 1):
                net = gross = 0.0
                for j in range(k):
                    net += a[i, j] * v[now, j]
                    gross += abs(a[i, j]) * v[now + 1, j]
                v[then, i], v[then + 1, i] = net, gross
            v[2, power], v[3, power] = v[then, k], v[then + 1, k]
            now, then = then, now
        v[0, k + 1] = v[1, k + 1] = 0.0
        for i in range(k + 1, 0, -1):
            for j in range(i):
                v[0, i] -= v[2, i - 1 - j] * v[0, j]
                v[1, i] += v[3, i - 1 - j] * v[1, j]
