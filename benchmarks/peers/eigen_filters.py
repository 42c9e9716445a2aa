"""The EKF that one would write by hand on Eigen's fixed-size matrices."""

from pathlib import Path

import sympy as sp

from benchmarks.peers.common import Call, Problem, listed
from benchmarks.workloads import Workload

INCLUDE = Path("/usr/include/eigen3")

SOURCE = """
#include <Eigen/Dense>
#include <cmath>
template <int R, int C> using Matrix = Eigen::Matrix<double, R, C>;
constexpr int N = {n}, M = {m};

extern "C" double run(long rows, const double *t, const double *u, const double *y, double *means)
{{
    Matrix<N, 1> x, q, f;
    Matrix<N, N> P, F;
    Matrix<M, N> H;
    Matrix<M, M> R;
    Matrix<M, 1> h;
    x << {m0}; P << {P0}; q << {q}; R << {R};
    double before = 0, total = 0;
    for (long row = 0; row < rows; row++, u += {k}, y += M) {{
        const double dt = t[row] - before;
        before = t[row];
        {{ {dynamics} }}
        x = f;
        P = F * P * F.transpose();
        P.diagonal() += q;
        {{ {sensor} }}
        Matrix<M, 1> e = Eigen::Map<const Matrix<M, 1>>(y) - h;
        {wrap}
        const Matrix<M, N> HP = H * P;
        const Matrix<M, M> S = HP * H.transpose() + R, inverse = S.inverse();
        const Matrix<N, M> K = HP.transpose() * inverse;
        const Matrix<N, N> W = P - K * HP, next = W - (W * H.transpose() - K * R) * K.transpose();
        P = next.selfadjointView<Eigen::Lower>();
        x += K * e;
        total -= (e.dot(inverse * e) + std::log(S.determinant()) + M * std::log(2 * M_PI)) / 2;
        Eigen::Map<Matrix<N, 1>>(means + row * N) = x;
    }}
    return total;
}}
"""


def ekf(load: Workload) -> Call:
    if not INCLUDE.exists():
        raise ImportError("Eigen is not installed (Debian: libeigen3-dev)")
    problem = Problem(load)
    places = {state: sp.Symbol(f"x[{i}]") for i, state in enumerate(problem.states)}
    places |= {signal: sp.Symbol(f"u[{i}]") for i, signal in enumerate(problem.inputs)}

    def assignments(**matrices: sp.Matrix) -> str:
        shared, reduced = sp.cse([matrix.xreplace(places) for matrix in matrices.values()])
        lines = [f"const double {name} = {sp.ccode(value)};" for name, value in shared]
        for name, matrix in zip(matrices, reduced, strict=True):
            lines.append(f"{name} << {', '.join(map(sp.ccode, matrix))};")
        return "\n".join(lines)

    source = SOURCE.format(
        n=problem.n,
        m=problem.m,
        k=len(problem.inputs),
        m0=listed(problem.m0),
        P0=listed(problem.P0),
        q=listed(problem.Q.diagonal()),
        R=listed(problem.R),
        dynamics=assignments(f=problem.f, F=problem.F),
        sensor=assignments(h=problem.h, H=problem.H),
        wrap="".join(
            f"e[{k}] -= 2 * M_PI * std::floor(e[{k}] / (2 * M_PI) + 0.5);" for k in problem.angles
        ),
    )
    return problem.native(source, ["c++", "-DNDEBUG", f"-I{INCLUDE}", "-x", "c++"])
