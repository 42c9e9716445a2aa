"""CasADi's generated C: the whole step in one function, with symmetric P and CSE."""

import casadi as ca
import numpy as np

from benchmarks.peers.common import Call, Problem, listed
from benchmarks.workloads import Workload

LOOP = """
double run(long rows, const double *t, const double *u, const double *y, double *means)
{{
    double a[{size}] = {{{start}}}, b[{size}], *now = a, *next = b, before = 0, total = 0;
    for (long row = 0; row < rows; row++) {{
        double dt = t[row] - before, gain, *used = now;
        const double *arguments[] = {{now, u + row * {k}, y + row * {m}, &dt}};
        double *results[] = {{next, &gain}};
        step(arguments, results, 0, 0, 0);
        for (int i = 0; i < {n}; i++) means[row * {n} + i] = next[i];
        total += gain, before = t[row], now = next, next = used;
    }}
    return total;
}}
"""


def ekf(load: Workload) -> Call:
    problem = Problem(load)
    n, m, k = problem.n, problem.m, len(problem.inputs)
    lower = list(zip(*np.tril_indices(n), strict=True))
    packed, u, y, dt = (ca.SX.sym("v", size) for size in (n + len(lower), k, m, 1))
    names = [{name: getattr(ca, name) for name in ("sin", "cos", "tan", "sqrt", "atan2")}]

    def linearised(g: object, at: ca.SX) -> tuple[ca.SX, ca.SX]:
        x = ca.SX.sym("x", n)
        value = ca.vertcat(*problem.function(g, names)(ca.vertsplit(x), ca.vertsplit(u), dt))
        return ca.substitute([value, ca.jacobian(value, x)], [x], [at])

    def mirrored(P: ca.SX) -> ca.SX:
        return ca.tril2symm(ca.tril(P))

    P = ca.SX(n, n)
    for place, (i, j) in enumerate(lower):
        P[i, j] = P[j, i] = packed[n + place]
    mean, F = linearised(problem.f, packed[:n])
    P = mirrored(F @ P @ F.T + ca.sparsify(ca.DM(problem.Q)))
    expected, H = linearised(problem.h, mean)
    innovation, R, HP = y - expected, ca.sparsify(ca.DM(problem.R)), H @ P
    for angle in problem.angles:
        innovation[angle] -= 2 * np.pi * ca.floor(innovation[angle] / (2 * np.pi) + 0.5)
    D, Lt, order = ca.ldl(mirrored(HP @ H.T + R), False)
    K = ca.ldl_solve(HP, D, Lt, order).T
    W = P - K @ HP
    P = W - (W @ H.T - K @ R) @ K.T
    nis = ca.dot(innovation, ca.ldl_solve(innovation, D, Lt, order))
    gain = -(nis + ca.log(np.prod(ca.vertsplit(D))) + m * np.log(2 * np.pi)) / 2
    after = ca.vertcat(mean + K @ innovation, *(P[i, j] for i, j in lower))

    generator = ca.CodeGenerator("peer")
    generator.add(ca.Function("step", [packed, u, y, dt], ca.cse([ca.densify(after), gain])))
    start = listed([*problem.m0, *(problem.P0[place] for place in lower)])
    loop = LOOP.format(size=packed.numel(), start=start, n=n, m=m, k=k)
    return problem.native(generator.dump() + loop, ["cc", "-fno-semantic-interposition", "-x", "c"])
