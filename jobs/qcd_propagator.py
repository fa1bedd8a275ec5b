"""Lattice QCD: a quark propagator by population walks, and the pion made from it. Run it with python."""

# It makes its own SU(3) gauge field, and takes about ten seconds. The Wilson-Dirac matrix is never stored.

import numpy as np

from mpinu.walks import Solver, WilsonDirac

SHAPE = (8, 4, 4, 4)  # t, x, y, z: all even, for the checkerboard
BETA = 5.7  # the gauge coupling, 6/g²
KAPPA = 0.11  # the hopping parameter: a larger one is a lighter quark, and needs more walkers
POPULATION = 1500  # walkers; too few are refused
ESTIMATES = 8  # of the propagator, each from 64 replicas of the population


def dagger(matrices):
    return matrices.conj().swapaxes(-1, -2)


def staples(links, mu):
    """The three-link paths that close each U_μ(x) to a plaquette, summed."""
    along, total = links[..., mu, :, :], 0
    for nu in set(range(4)) - {mu}:
        across = links[..., nu, :, :]
        ahead = np.roll(across, -1, mu)
        total += ahead @ dagger(across @ np.roll(along, -1, nu)) + np.roll(dagger(along @ ahead) @ across, 1, nu)
    return total


def action(link, staple):
    """Re Tr (U · staple) / 3."""
    return np.einsum("...ab,...ba->...", link, staple).real / 3


def plaquette(links):
    return np.mean([action(links[..., mu, :, :], staples(links, mu)) for mu in range(4)]) / 6


def small_rotations(generator, count):
    """SU(3) matrices near 1, each as likely as its inverse."""
    h = generator.normal(size=(count, 3, 3)) + 1j * generator.normal(size=(count, 3, 3))
    angles, vectors = np.linalg.eigh(0.1 * (h + dagger(h)))
    return vectors * np.exp(1j * (angles - angles.mean(axis=1, keepdims=True)))[:, None] @ dagger(vectors)


def gauge_links(shape, sweeps=40, seed=0):
    """One quenched configuration of Wilson's gauge action, by Metropolis updates from a cold start."""
    generator = np.random.default_rng(seed)
    links = np.tile(np.eye(3, dtype=complex), (*shape, 4, 1, 1))
    is_even = np.indices(shape).sum(axis=0) % 2 == 0
    for _ in range(sweeps):
        for mu in range(4):
            for sites in (is_even, ~is_even):  # links of one direction and parity share no plaquette
                link, staple = links[sites, mu], staples(links, mu)[sites]
                for _ in range(4):
                    trial = small_rotations(generator, len(link)) @ link
                    accepted = np.log(generator.random(len(link))) < BETA * action(trial - link, staple)
                    link[accepted] = trial[accepted]
                links[sites, mu] = link
    return links


def pion_correlator(links, kappa, population):
    """C(t) = Σ |M⁻¹(x, t; 0)|² over space, spin and colour, and its standard error from the walks.

    The source is one spin and colour at the origin. In the average over gauge fields, all twelve give the same.
    """
    operator = WilsonDirac(links, kappa)
    solver, source = Solver(operator, population=population), np.eye(1, operator.size)[0]
    propagators = np.array([solver.solve(source, walks=64 * population, seed=seed).value for seed in range(ESTIMATES)])
    by_time = propagators.reshape(ESTIMATES, len(links), -1)
    # The square of a noisy estimate would be too large, so each is multiplied by the mean of the others.
    others = (by_time.sum(axis=0) - by_time) / (ESTIMATES - 1)
    products = np.sum(by_time * others.conj(), axis=-1).real
    # Each estimate enters through both factors, which doubles the error.
    return products.mean(axis=0), 2 * products.std(axis=0, ddof=1) / np.sqrt(ESTIMATES)


if __name__ == "__main__":
    links = gauge_links(SHAPE)
    print(f"A {' × '.join(map(str, SHAPE))} lattice at β = {BETA}, with the mean plaquette {plaquette(links):.3f}")
    print(f"The pion at κ = {KAPPA}. Errors are those of the walks, on this one gauge field.\n")
    print(" t        C(t)    error")
    for time, (value, error) in enumerate(zip(*pion_correlator(links, KAPPA, POPULATION), strict=True)):
        print(f"{time:2}  {value:10.4e}  {error:.1e}")
