"""The extreme eigenvalues of the weighted Laplacian ``I − W``, which all agents know."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph, linalg

from .topology import Topology

_DENSE_AGENTS = 600
_BAND_ENTRIES = 5e7


class Spectrum(NamedTuple):
    gap: float
    """The smallest positive eigenvalue, λ₂."""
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


def laplacian_spectrum(topology: Topology, weights: np.ndarray) -> Spectrum:
    count = topology.agents
    if count == 1:
        return Spectrum(1.0, 1.0, 1.0)  # a lone agent is as well mixed as a complete graph
    degrees = np.bincount(topology.receivers, weights, minlength=count)
    arcs = (topology.receivers.astype(np.int32), topology.senders.astype(np.int32))
    laplacian = scipy.sparse.diags_array(degrees) - scipy.sparse.csr_array((weights, arcs), (count, count))
    if count <= _DENSE_AGENTS:
        eigenvalues = np.linalg.eigvalsh(laplacian.toarray())
        gap, radius = eigenvalues[1], eigenvalues[-1]
    else:
        # Gershgorin's bound on the edges' Gram matrix.
        gap, radius = _sparse_gap(laplacian.tocsr()), (degrees[arcs[0]] + degrees[arcs[1]]).max()
    # Rounded, so that relabelling the agents changes no step size.
    return Spectrum(*(float(f"{value:.9g}") for value in (gap, radius, degrees.mean())))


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
