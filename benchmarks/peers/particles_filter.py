"""W1 in the `particles` package, as a script: it pins NumPy 1, and so may need a Python of its own.

It reads the readings as JSON, and prints its best time in seconds and its log-likelihood.
"""

import json
import sys
import time

import numpy as np
import particles
from particles import distributions, state_space_models


class Pendulum(state_space_models.StateSpaceModel):
    def PX0(self) -> object:
        return distributions.MvNormal(loc=np.array([1.5, 0]), cov=0.1 * np.eye(2))

    def PX(self, t: int, xp: np.ndarray) -> object:
        return distributions.IndepProd(
            distributions.Normal(xp[:, 0] + 0.01 * xp[:, 1], 1e-3),
            distributions.Normal(xp[:, 1] - 0.0981 * np.sin(xp[:, 0]), 1e-2),
        )

    def PY(self, t: int, xp: np.ndarray, x: np.ndarray) -> object:
        return distributions.Normal(np.sin(x[:, 0]), 0.1)


def main() -> None:
    model = state_space_models.Bootstrap(ssm=Pendulum(), data=json.load(sys.stdin))
    times = []
    for _ in range(5):  # the first also compiles the resampling
        smc = particles.SMC(fk=model, N=int(sys.argv[1]), resampling="systematic")
        start = time.process_time()
        smc.run()
        times.append(time.process_time() - start)
    print(json.dumps([min(times), smc.logLt]))


if __name__ == "__main__":
    main()
