"""One time step of a branch: a Slater determinant that moves in its own Hubbard-Stratonovich field.

A branch is a pack of n occupied orbitals, one a row of 2n mode amplitudes, and a weight. Both spins have the same
orbitals. Averaged over the field, weight × determinant is the exact many-body state, up to the splitting of the step.
"""

import numpy as np
from numpy.typing import NDArray

from mpinu._compile import helper, kernel
from mpinu.model._potentials import coulomb_matrix
from mpinu.model._system import System
from mpinu.sigma._modes import Modes, begin_step, end_step
from mpinu.walks._lanes import Pack, add_product, lanes, load, squared_modulus, store, subtract_product
from mpinu.walks._lanes_algebra import exp, orthonormalize


def field_matrix(system: System) -> NDArray[np.complex128]:
    """The symmetric A with A² = iτV, so that φ = Az for unit normal z gives ⟨exp(−iφρ)⟩ = exp(−iτ ρVρ/2)."""
    values, vectors = np.linalg.eigh(coulomb_matrix(system.coulomb, system.lattice))
    # The root of a rounding error would differ between machines in its eighth digit.
    values[np.abs(values) < 1e-13 * np.abs(values).max()] = 0
    return (vectors * np.sqrt(1j * system.tau * values)) @ vectors.T


@helper
def multiply_sites(orbitals: Pack, factors: Pack) -> None:
    for i in range(orbitals.shape[0]):
        for a in range(orbitals.shape[1]):
            store(orbitals, (i, a), load(orbitals, (i, a)) * load(factors, (a,)))


@kernel
def advance_branches(
    branches: Pack,  # [realization, branch, orbital, mode]
    weights: Pack,  # [realization, branch]
    normals: Pack,  # [realization, branch, site]
    potentials: Pack,  # [realization, band and site]: exp(−i ∫ (u + ξ) dt/ħ)
    factors: Pack,  # out, like `potentials` for each branch: all that multiplied its orbitals in mid-step
    field: NDArray[np.complex128],
    shift_strength: float,
    modes: Modes,
    step: int,
    spare: Pack,
    gram: Pack,
    vectors: Pack,
) -> None:
    """Move every branch through one step.

    The Gaussian z is shifted by s = −iA⟨ρ⟩, the branch's own mean field, and the weight makes up for it exactly.
    What is left of the field then couples only to the fluctuation of the charge.
    """
    n = branches.shape[2]
    for realization in range(branches.shape[0]):
        for branch in range(branches.shape[1]):
            orbitals = branches[realization, branch]
            begin_step(orbitals, spare, modes, step)
            volume = orthonormalize(orbitals, gram)
            for x in range(n):
                occupation = lanes(0.0)
                for i in range(n):
                    occupation += squared_modulus(load(orbitals, (i, x))) + squared_modulus(load(orbitals, (i, n + x)))
                store(vectors, (0, x), (occupation - 1.0) * (-2j * shift_strength))
            exponent = lanes(0j)
            for x in range(n):
                shift, z = lanes(0j), load(normals, (realization, branch, x))
                for y in range(n):
                    shift = add_product(shift, field[x, y], load(vectors, (0, y)))
                exponent = subtract_product(exponent, shift, z + 0.5 * shift)
                store(vectors, (1, x), z + shift)
            for x in range(n):
                phi = lanes(0j)
                for y in range(n):
                    phi = add_product(phi, field[x, y], load(vectors, (1, y)))
                # The charge is counted from the two valence electrons on each site.
                exponent = add_product(exponent, 2j, phi)
                phase = exp(-1j * phi)
                for a in (x, n + x):
                    store(factors, (realization, branch, a), phase * load(potentials, (realization, a)))
            multiply_sites(orbitals, factors[realization, branch])
            end_step(orbitals, spare, modes, step)
            store(weights, (realization, branch), load(weights, (realization, branch)) * (volume * exp(exponent)))
