"""The branches of one block with their Hartree-Fock frames: the memory that the kernels work on."""

import math

import numpy as np
from numpy.typing import NDArray

from mpinu.model._potentials import coulomb_matrix
from mpinu.model._system import System
from mpinu.sigma._branches import advance_branches, field_matrix
from mpinu.sigma._frames import advance_mean_fields, align, settle_frames
from mpinu.sigma._layout import Layout
from mpinu.sigma._modes import Modes
from mpinu.sigma._pairs import score_pairs
from mpinu.walks._lanes import Pack, complex_pack, packed
from mpinu.walks._lanes_walks import Tables


def _vacuum(modes: Modes) -> Pack:
    """One valence orbital on each site."""
    basis = modes.matrix()
    return packed(np.hstack([np.zeros_like(basis), basis])[..., None])


class MeanFields:
    """Hartree-Fock in each realization, step by step."""

    def __init__(self, system: System, modes: Modes, realizations: int) -> None:
        n = system.sites
        self._modes, self._vacuum = modes, _vacuum(modes)
        coulomb = system.tau * coulomb_matrix(system.coulomb, system.lattice)
        self._substeps = min(math.ceil(np.abs(coulomb).max() / 0.25), 1000)
        self._coulomb = coulomb / max(self._substeps, 1)
        self._orbitals, self.frames = complex_pack(realizations, n, 2 * n), complex_pack(realizations, n, 2 * n)
        self._aligned, self._weights = complex_pack(realizations, 1, n, 2 * n), complex_pack(realizations, 1)
        self._gram = complex_pack(n, n)
        rows = complex_pack(n, 2 * n), complex_pack(n, 2 * n)
        self._work = *rows, self._gram, complex_pack(2 * n, n), complex_pack(2 * n, 2 * n)

    def start(self) -> None:
        self._orbitals[:] = self.frames[:] = self._vacuum

    def advance(self, step: int, potentials: Pack, scores: Pack) -> None:
        interaction = self._coulomb, self._substeps
        advance_mean_fields(self._orbitals, potentials, *interaction, self._modes, step, scores, *self._work)

    def follow(self) -> None:
        """Bring the frames up to the present step."""
        align(self._aligned, self._weights, self._orbitals[:, None], self._weights, self.frames, self._gram)
        settle_frames(self.frames, self._aligned, self._gram)


class Ensemble:
    """Forward and backward branches, step by step."""

    def __init__(self, system: System, modes: Modes, layout: Layout, by_occupation: bool) -> None:
        n, shape = system.sites, (layout.realizations, 2 * layout.packs)
        self._layout, self._modes, self._field = layout, modes, field_matrix(system)
        self._vacuum, self._by_occupation = _vacuum(modes), by_occupation
        self.branches, self.weights = complex_pack(*shape, n, 2 * n), complex_pack(*shape)
        self.factors = complex_pack(*shape, 2 * n)
        if layout.walks:
            self._aligned = complex_pack(*shape, n, 2 * n), complex_pack(*shape)
        self._tables, self._square, self._vectors = Tables.empty(n), complex_pack(n, n), complex_pack(2, n)
        self._rows = complex_pack(n, 2 * n), complex_pack(n, 2 * n), complex_pack(n, 2 * n)

    def start(self) -> None:
        self.branches[:] = self._vacuum
        self.weights[..., 0, :], self.weights[..., 1, :] = 1, 0

    def advance(self, step: int, normals: Pack, potentials: Pack, is_shifted: bool) -> None:
        work = self._rows[0], self._square, self._vectors
        arguments = normals, potentials, self.factors, self._field, float(is_shifted), self._modes, step
        advance_branches(self.branches, self.weights, *arguments, *work)

    def score(self, sums: Pack, gammas: Pack, frames: Pack, stream: NDArray[np.uint64]) -> None:
        """Close the contour at the present time, and add every pair to `sums` and `gammas`."""
        layout, branches, weights = self._layout, self.branches, self.weights
        if layout.walks:
            align(*self._aligned, branches, weights, frames, self._square)
            branches, weights = self._aligned
        pairing = layout.partners, layout.turns, layout.walks, self._by_occupation
        score_pairs(sums, gammas, branches, weights, *pairing, stream, self._tables, self._square, *self._rows)
