"""Reads E g, Cov(g, x) and Cov g off a filter, and finds them again by brute force."""

import math
import os
from typing import NamedTuple
from unittest import mock

import numpy as np
import sympy as sp
from numpy.polynomial import hermite_e, legendre

import nlfgen
from nlfgen import Model, Sensor
from tests.support import quietly

x, y, a, b = sp.symbols("x y a b", real=True)
PARAMETERS = {a: 0.7, b: -0.4}


class Moments(NamedTuple):
    mean: np.ndarray
    cross: np.ndarray
    cov: np.ndarray


def model_of(g, states=(x, y), angles=()):
    """The transition keeps the states, and writes g into further ones."""
    outputs = sp.symbols(f"g:{len(g)}")
    return Model(
        name="probe",
        states=[*states, *outputs],
        parameters=PARAMETERS,
        transition=[*states, *g],
        sensors=[Sensor("sensor", {"reading": states[0]}, cov=1)],
        initial_mean=[0] * (len(states) + len(g)),
        initial_cov=1,
        angles=[outputs[k] for k in angles],
    )


def unoptimised():
    """These filters take a few steps each, and optimising them is most of the tests' time."""
    return mock.patch.dict(os.environ, NLFGEN_CFLAGS="-O0")


class Probe:
    def __init__(self, g, order, make=nlfgen.compile, states=(x, y), angles=(), **options):
        self.n, self.m = len(states), len(g)
        with unoptimised():
            model = model_of(g, states, angles)
            self.flt = quietly(make, model, method="fhkf", order=order, **options)

    def __call__(self, m, P, **params):
        n, prior = self.n, np.pad(np.atleast_2d(P).astype(float), (0, self.m))
        f = self.flt.Filter(mean=np.pad(np.array(m, float), (0, self.m)), cov=prior, params=params)
        f.predict(1.0)
        return Moments(f.mean[n:], f.cov[n:, :n], f.cov[n:, n:])


def both(g, order, **options):
    return [Probe(g, order, make, **options) for make in (nlfgen.compile, nlfgen.reference)]


def panels(cuts=(), radius=12, count=40):
    """Gauss-Legendre panels for a standard normal, split at the cuts."""
    ends = np.unique(np.clip([*np.linspace(-radius, radius, count + 1), *cuts], -radius, radius))
    nodes, weights = legendre.leggauss(10)
    middle, half = (ends[1:] + ends[:-1]) / 2, np.diff(ends) / 2
    z = (middle[:, None] + half[:, None] * nodes).ravel()
    return z, np.outer(half, weights).ravel() * np.exp(-z * z / 2) / math.sqrt(math.tau)


def brute_force(g, m, P, order, across=(1, 0), edges=(), values=PARAMETERS):
    """For functions of x and y whose corners lie where across·(x, y) is at an edge."""
    L = np.linalg.cholesky(P)
    sd = np.linalg.norm(across @ L)
    c, s = across @ L / sd
    B = L @ [[c, -s], [s, c]]
    (u, wu), (v, wv) = panels((np.array(edges) - np.dot(across, m)) / sd), panels(count=16)
    points = [m[i] + B[i, 0] * u[:, None] + B[i, 1] * v for i in range(2)]
    functions = [sp.lambdify([x, y], e.subs(values), "numpy") for e in g]
    samples = np.array([np.broadcast_to(f(*points), points[0].shape) for f in functions], float)
    top = 1 if order == "exact" else order
    norms = np.sqrt([float(math.factorial(k)) for k in range(top + 1)])
    on_u, on_v = (
        hermite_e.hermevander(z, top).T * w / norms[:, None] for z, w in ((u, wu), (v, wv))
    )
    coefficients = on_u @ samples @ on_v.T
    mean, first = coefficients[:, 0, 0], coefficients[:, [1, 0], [0, 1]]
    degrees = np.add.outer(range(top + 1), range(top + 1))
    terms = coefficients[:, (degrees > 0) & (degrees <= top)]
    if order == "exact":
        terms = ((samples - mean[:, None, None]) * np.sqrt(np.outer(wu, wv))).reshape(len(g), -1)
    return Moments(mean, first @ B.T, terms @ terms.T)


def assert_close(found, true, P, within, floor=0.0):
    """In units of each output's standard deviation, or of `floor` where that is more."""
    sd = np.maximum(np.sqrt(true.cov.diagonal()), floor)
    scales = sd + np.abs(true.mean), np.outer(sd, np.sqrt(np.diag(P))), np.outer(sd, sd)
    for name, ours, theirs, scale in zip(Moments._fields, found, true, scales, strict=True):
        assert (np.abs(ours - theirs) <= within * scale).all(), (name, ours, theirs)


def random_gaussian(random):
    sd, rho = random.uniform(0.1, 1.0, 2), random.uniform(-0.95, 0.95)
    return random.uniform(-1, 1, 2), np.outer(sd, sd) * [[1, rho], [rho, 1]]
