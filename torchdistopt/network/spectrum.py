"""The extreme eigenvalues of the weighted Laplacian ``I − W``, which all agents know."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph, linalg

from .schedule import Schedule

_DENSE_AGENTS = 600
_BAND_ENTRIES = 5e7


class Spectrum(NamedTuple):
    gap: float
    """The smallest positive eigenvalue, λ₂; on a directed graph, the smallest positive real part."""
    radius: float
    """The largest eigenvalue, λₙ; for large graphs an upper bound."""
    degree: float
    """The mean of the diagonal."""

    def chebyshev_rounds(self, accuracy: float) -> int:
        """Rounds of Chebyshev gossip that shrink disagreement to ``accuracy`` of itself."""
        if self.radius - self.gap < 1e-9 * self.radius:
            return 1
        rate = math.acosh((self.radius + self.gap) / (self.radius - self.gap))
        return max(1, math.ceil(math.acosh(max(1 / accuracy, 1)) / rate))


def laplacian_spectrum(schedule: Schedule) -> Spectrum:
    """The gap and the degree of the mean weights, and a radius that holds in every round."""
    topology, weights = schedule.topology, schedule.weights.mean(0)
    if topology.agents == 1:
        return Spectrum(1.0, 1.0, 1.0)  # a lone agent is as well mixed as a complete graph
    gap, radius = _extremes(topology.matrix(weights))
    if schedule.shares is not schedule.weights:
        gap = min(gap, _extremes(topology.matrix(schedule.shares.mean(0)).T)[0])
    if schedule.pairwise:
        radius = 1.0
    elif len(schedule.weights) > 1:
        radius = max(_extremes(topology.matrix(turn), with_gap=False)[1] for turn in schedule.weights)
    # Rounded, so that relabelling the agents changes no step size.
    return Spectrum(*(float(f"{value:.9g}") for value in (gap, radius, weights.sum() / topology.agents)))


def _extremes(weights: scipy.sparse.sparray, with_gap: bool = True) -> tuple[float, float]:
    if weights.shape[0] <= _DENSE_AGENTS:
        laplacian = np.diag(weights.sum(1)) - weights.toarray()
        if (laplacian == laplacian.T).all():
            eigenvalues = np.linalg.eigvalsh(laplacian)
        else:
            eigenvalues = np.sort_complex(np.linalg.eigvals(laplacian))
        return eigenvalues[1].real, abs(eigenvalues).max()
    # A large directed graph is judged by its symmetric part.
    weights = (weights + weights.T) / 2
    degrees, (rows, columns) = weights.sum(1), weights.nonzero()
    gap = _sparse_gap((scipy.sparse.diags_array(degrees) - weights).tocsr()) if with_gap else 0.0
    # Gershgorin's bound on the edges' Gram matrix.
    return gap, (degrees[rows] + degrees[columns]).max(initial=0.0)


def _sparse_gap(laplacian: scipy.sparse.csr_array) -> float:
    count = laplacian.shape[0]
    start = np.random.default_rng(0).normal(size=(count, 1))
    order = csgraph.reverse_cuthill_mckee(laplacian, symmetric_mode=True)
    banded = laplacian[order][:, order]
    envelope = (np.arange(count) - np.minimum.reduceat(banded.indices, banded.indptr[:-1])).sum()
    # Long, thin graphs factorise cheaply. The others have a gap wide enough for an iteration.
    if envelope <= _BAND_ENTRIES:
        grounded = linalg.splu(laplacian[1:, 1:].tocsc(), permc_spec="MMD_AT_PLUS_A")

        def pseudo_inverse(v: np.ndarray) -> np.ndarray:
            solved = np.append(0.0, grounded.solve((v - v.mean())[1:]))
            return solved - solved.mean()

        operator = linalg.LinearOperator(laplacian.shape, pseudo_inverse, dtype=float)
        return 1 / linalg.eigsh(operator, 1, v0=start[:, 0], tol=1e-6, ncv=10)[0][0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an unfinished estimate is too large, which only costs rounds
        return linalg.lobpcg(laplacian, start, Y=np.ones((count, 1)), largest=False, tol=1e-5, maxiter=300)[
            0
        ][0]
