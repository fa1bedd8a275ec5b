"""The memory of the two-time saddle point, split over ranks.

Disorder acts in one kick a step, and b_l is the orbitals' amplitude halfway through kick l. A *column* j is an
amplitude y_j of the past: that of a kick, or that at a time which a Green function starts from. A *row* holds, for one
present amplitude x and every column, first the response of x to a source at j, and then the correlation ⟨x y_j†⟩. Its
shape is (sectors, 2, columns, size, size).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpinu.sigma._sectors import Matrices, Sectors
from mpinu.stats._team import Rows, Team, share

_TABLES = ("retarded", "advanced", "correlation")
# Products go through the columns in tiles, to skip most of the entries that causality makes zero.
_TILE = 16


class History:
    """R_lj, (R_jl)† and F_lj = ⟨b_l y_j†⟩, between all kicks l and columns j so far.

    Each rank keeps its share of the columns' orbitals: of the momenta on a periodic lattice, else of the sites.
    A table's axes are (own orbital, column, kick × orbital).
    """

    def __init__(self, sectors: Sectors, columns: int, team: Team) -> None:
        self._count, self._size, self._team = sectors.count, sectors.size, team
        self._own = share(sectors.count * sectors.size, team)
        shape = (len(self._own), columns, sectors.system.time.steps * sectors.size)
        self._tables = {name: np.zeros(shape, complex) for name in _TABLES}
        self._kicks = 0
        # For each column, the first kick that responds to it and the number of kicks that it responds to.
        self._reach: list[list[int]] = []

    def add_column(self, row: Matrices, is_kick: bool) -> None:
        """Remember an amplitude, given its row with the kicks. A kick's own row ends with itself."""
        column, kicks = len(self._reach), row.shape[2]
        for name, part in (("advanced", row[:, 0]), ("correlation", row[:, 1])):
            self._tables[name][:, column, : kicks * self._size] = self._mine(part).conj().reshape(self._flat(kicks))
        self._reach.append([kicks - is_kick, kicks])

    def add_kick(self, row: Matrices) -> None:
        """Remember the next kick, given its row with every column."""
        place = slice(self._kicks * self._size, (self._kicks + 1) * self._size)
        for name, part in (("retarded", row[:, 0]), ("correlation", row[:, 1])):
            self._tables[name][:, : row.shape[2], place] = self._mine(part.mT)
        self._kicks += 1

    def scattering(self, self_energy: Matrices) -> Matrices:
        """The row of Σ_l (f_l − S_l b_l) over past kicks, where S = self_energy[:, 0] and ⟨f f†⟩ = self_energy[:, 1].

        These are the collision integrals of the Kadanoff-Baym equations. Every rank gets the whole row.
        """
        size, columns, end = self._size, len(self._reach), self._kicks * self._size
        flat = self_energy[:, :, : self._kicks].mT.reshape(self._count, 2, end, size)
        if self._count > 1:
            flat = flat[np.array(self._own, int) // size]
        loss, gain = flat[:, 0], flat[:, 1]
        mine = np.empty((len(self._own), 2, columns, size), complex)
        for start in range(0, columns, _TILE):
            tile = slice(start, min(start + _TILE, columns))
            later, earlier = slice(self._reach[start][0] * size, end), slice(self._reach[tile.stop - 1][1] * size)
            mine[:, 0, tile] = -(self._tables["retarded"][:, tile, later] @ loss[:, later])
            mine[:, 1, tile] = self._tables["advanced"][:, tile, earlier] @ gain[:, earlier]
        mine[:, 1] -= self._tables["correlation"][:, :columns, :end] @ loss
        whole = np.concatenate(self._team.gather(mine))
        return np.moveaxis(whole.reshape(self._count, size, 2, columns, size), 1, -1)

    def state(self, prefix: str) -> dict[str, Any]:
        if not self._reach or not self._kicks:
            return {}
        filled = np.s_[:, : len(self._reach), : self._kicks * self._size]
        total = self._count * self._size
        tables = {prefix + name: Rows(table[filled], self._own.start, total) for name, table in self._tables.items()}
        return tables | {prefix + "reach": np.array(self._reach)}

    def restore(self, state: Mapping[str, Any], prefix: str, kicks: int) -> None:
        self._kicks = kicks
        if prefix + "reach" not in state:
            return
        self._reach = state[prefix + "reach"][:].tolist()
        for name, table in self._tables.items():
            table[:, : len(self._reach), : kicks * self._size] = state[prefix + name][self._own.start : self._own.stop]

    def _mine(self, blocks: Matrices) -> Matrices:
        """From (sectors, times, size, size) to (own orbital, times, size); the own orbital is each block's first."""
        by_orbital = blocks.swapaxes(1, 2).reshape(self._count * self._size, blocks.shape[1], self._size)
        return by_orbital[self._own.start : self._own.stop]

    def _flat(self, kicks: int) -> tuple[int, int]:
        return len(self._own), kicks * self._size
