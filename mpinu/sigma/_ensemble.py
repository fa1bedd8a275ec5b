"""The branches of one block with their Hartree-Fock frames: the memory that the kernels work on."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mpinu.model._potentials import coulomb_matrix
from mpinu.model._system import System
from mpinu.sigma._branches import advance_branches, field_matrix
from mpinu.sigma._frames import advance_mean_fields, align, settle_frames
from mpinu.sigma._modes import Modes, modes_of
from mpinu.sigma._pairs import score_pairs
from mpinu.walks._lanes import LANES, Pack, complex_pack, packed
from mpinu.walks._lanes_walks import Tables


@dataclass(frozen=True)
class Layout:
    """How a block's samples are grouped and paired. Each count is of packs, so of eight at a time."""

    realizations: int  # of the disorder and noise; every lane has its own
    packs: int  # forward branches in each realization, and as many backward ones
    partners: int  # the forward packs that a backward pack is paired with
    turns: int  # the cyclic orders of its lanes that it is paired in; 1 where lanes differ in their potential
    walks: int  # from each index, for each determinant and for the inverse; 0 solves directly

    @property
    def samples(self) -> int:
        return LANES * self.realizations * self.packs

    @property
    def pairs(self) -> int:
        return self.samples * self.partners * self.turns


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
        self._substeps = min(max(1, math.ceil(np.abs(coulomb).max() / 0.25)), 1000)
        self._coulomb = coulomb / self._substeps
        self._orbitals, self.frames = complex_pack(realizations, n, 2 * n), complex_pack(realizations, n, 2 * n)
        self._aligned, self._weights = complex_pack(realizations, 1, n, 2 * n), complex_pack(realizations, 1)
        self._gram = complex_pack(n, n)
        self._work = complex_pack(n, 2 * n), complex_pack(n, 2 * n), self._gram, complex_pack(2 * n, n), complex_pack(2 * n, 2 * n)

    def start(self) -> None:
        self._orbitals[:] = self.frames[:] = self._vacuum

    def advance(self, step: int, potentials: Pack, scores: Pack) -> None:
        advance_mean_fields(self._orbitals, potentials, self._coulomb, self._substeps, self._modes, step, scores, *self._work)

    def follow(self) -> None:
        """Bring the frames up to the present step."""
        align(self._aligned, self._weights, self._orbitals[:, None], self._weights, self.frames, self._gram)
        settle_frames(self.frames, self._aligned, self._gram)


class Ensemble:
    """Forward and backward branches, step by step."""

    def __init__(self, system: System, layout: Layout, by_occupation: bool = False) -> None:
        n, shape = system.sites, (layout.realizations, 2 * layout.packs)
        self.layout, self.modes, self.field = layout, modes_of(system), field_matrix(system)
        self._vacuum, self._by_occupation = _vacuum(self.modes), by_occupation
        self.branches, self.weights = complex_pack(*shape, n, 2 * n), complex_pack(*shape)
        self.factors = complex_pack(*shape, 2 * n)
        if layout.walks:
            self._aligned = complex_pack(*shape, n, 2 * n), complex_pack(*shape)
        self._tables, self._square, self._vectors = Tables.empty(n), complex_pack(n, n), complex_pack(2, n)
        self._rows = [complex_pack(n, 2 * n) for _ in range(3)]

    def start(self) -> None:
        self.branches[:] = self._vacuum
        self.weights[..., 0, :], self.weights[..., 1, :] = 1, 0

    def advance(self, step: int, normals: Pack, potentials: Pack, shift_strength: float = 1.0) -> None:
        work = self._rows[0], self._square, self._vectors
        arguments = normals, potentials, self.factors, self.field, shift_strength, self.modes, step
        advance_branches(self.branches, self.weights, *arguments, *work)

    def score(self, sums: Pack, gammas: Pack, frames: Pack, stream: NDArray[np.uint64]) -> None:
        """Close the contour at the present time, and add every pair to `sums` and `gammas`."""
        layout, branches = self.layout, (self.branches, self.weights)
        if layout.walks:
            align(*self._aligned, *branches, frames, self._square)
            branches = self._aligned
        pairing = layout.partners, layout.turns, layout.walks, self._by_occupation
        score_pairs(sums, gammas, *branches, *pairing, stream, self._tables, self._square, *self._rows)
