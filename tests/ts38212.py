"""The uplink polar code of 3GPP TS 38.212, clause by clause, in the standard's symbols."""

import functools
import math
from importlib.resources import files

import numpy as np

# 5.1: the powers of D in g_CRC6 and g_CRC11.
GENERATORS = {6: (6, 5, 0), 11: (11, 10, 9, 5, 0)}
# Table 5.4.1.1-1.
P = [0, 1, 2, 4, 3, 5, 6, 7, 8, 16, 9, 17, 10, 18, 11, 19, 12, 20, 13, 21, 14, 22, 15, 23, 24, 25, 26, 28, 27]
P += [29, 30, 31]


@functools.cache
def polar_sequence():
    """Table 5.3.1.2-1, by rising reliability, from Sionna's copy."""
    rows = (files("sionna") / "phy/fec/polar/codes/polar_5G.csv").read_text().split()
    return [int(row.split(";")[1]) for row in rows]


def with_crc(a, L):
    """5.1."""
    rest = [*a, *[0] * L]
    for i in range(len(a)):
        if rest[i]:
            for power in GENERATORS[L]:
                rest[i + L - power] ^= 1
    return [*a, *rest[-L:]]


def mother_length(K, E):
    """5.3.1."""
    n1 = math.ceil(math.log2(E))
    if 9 / 8 * 2 ** (n1 - 1) >= E and K / E < 9 / 16:
        n1 -= 1
    return 2 ** max(min(n1, math.ceil(math.log2(8 * K)), 10), 5)


def information_set(K, E, n_pc):
    """5.4.1.1: J, and Q_I by rising reliability."""
    N = mother_length(K, E)
    J = [P[32 * n // N] * (N // 32) + n % (N // 32) for n in range(N)]
    frozen = set()
    if E < N and K / E <= 7 / 16:
        frozen |= set(J[: N - E])
        frozen |= set(range(math.ceil(3 * N / 4 - E / 2 if E >= 3 * N / 4 else 9 * N / 16 - E / 4)))
    elif E < N:
        frozen |= set(J[E:])
    return J, [i for i in polar_sequence() if i < N and i not in frozen][-(K + n_pc) :]


def code_block(c, E):
    """6.3.1.3.1, 5.3.1.2 and 5.4.1."""
    K = len(c)
    N, n_pc = mother_length(K, E), 3 if 18 <= K <= 25 else 0
    n_wm = int(n_pc > 0 and E - K + 3 > 192)
    J, Q_I = information_set(K, E, n_pc)
    G = functools.reduce(np.kron, [np.array([[1, 0], [1, 1]], np.float32)] * int(math.log2(N)))
    Q_PC = Q_I[: n_pc - n_wm]
    if n_wm:
        weights = G.sum(axis=1)
        Q_PC.append([i for i in Q_I[n_pc:] if weights[i] == weights[Q_I[n_pc:]].min()][-1])

    u, y, k = np.zeros(N, np.float32), [0] * 5, 0
    for n in range(N):
        y = [*y[1:], y[0]]
        if n in Q_PC:
            u[n] = y[0]
        elif n in Q_I:
            u[n], y[0], k = c[k], y[0] ^ c[k], k + 1
    d = u @ G % 2

    y = [d[j] for j in J]
    if E >= N:
        e = [y[k % N] for k in range(E)]
    elif K / E <= 7 / 16:
        e = [y[k + N - E] for k in range(E)]
    else:
        e = y[:E]

    T = next(T for T in range(200) if T * (T + 1) / 2 >= E)
    rest = iter(e)
    v = [[next(rest, None) for _ in range(T - i)] for i in range(T)]
    return [v[i][j] for j in range(T) for i in range(T - j) if v[i][j] is not None]


def polar_encode(a, G):
    """6.3.1.2.1, 5.2.1, 6.3.1.4.1 and 6.3.1.5."""
    A = len(a)
    C = 2 if (A >= 360 and G >= 1088) or A >= 1013 else 1
    filled = [0] * (-A % C) + [int(bit) for bit in a]
    blocks = [with_crc(block.tolist(), 6 if A <= 19 else 11) for block in np.reshape(filled, (C, -1))]
    return [bit for c in blocks for bit in code_block(c, G // C)] + [0] * (G % C)
