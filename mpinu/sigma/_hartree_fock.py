"""The saddle point without disorder or noise: time-dependent Hartree-Fock, which needs one time only."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpinu.model._outputs import Green, Output, green_sites, green_steps
from mpinu.model._pulses import HBAR, rabi_energy
from mpinu.model._system import System
from mpinu.sigma._sectors import Matrices, Sectors, adjoint, product, sectors_of

# A pulse is over this many standard deviations from its peak.
_PULSE_REACH = 6.0


def hartree_fock_values(system: System, output: Output, green: Green | None) -> dict[str, NDArray[Any]]:
    """The observables at every time, and the Green functions asked for."""
    sectors = sectors_of(system)
    steps = green_steps(green, system.time) if green else np.empty((0, 2), np.int64)
    sites = green_sites(green, system.lattice) if green else np.empty((0, 2), np.int64)
    series = []
    kept: dict[int, Matrices] = {}
    values = {name: np.empty((len(steps), len(sites), 2, 2), complex) for name in ("lesser", "greater") if green}
    last_use = np.full(system.time.steps + 1, -1)
    np.maximum.at(last_use, steps.min(axis=1), steps.max(axis=1))
    for step, orbitals in enumerate(_orbitals(sectors, with_empty=green is not None)):
        occupied = orbitals[..., -sectors.half :]
        series.append(sectors.observables(product(occupied, adjoint(occupied)), output))
        kept = {earlier: value for earlier, value in kept.items() if last_use[earlier] >= step} | {step: orbitals}
        for index in np.flatnonzero(steps.max(axis=1) == step):
            first, second = (np.split(kept[time], 2, axis=-1) for time in steps[index])
            values["greater"][index] = -1j * sectors.between_sites(product(first[0], adjoint(second[0])), sites)
            values["lesser"][index] = 1j * sectors.between_sites(product(first[1], adjoint(second[1])), sites)
    return values | {name: np.array([entry[name] for entry in series]) for name in series[0]}


def _orbitals(sectors: Sectors, with_empty: bool) -> Iterator[Matrices]:
    """The occupied orbitals at each time of the axis, after the empty ones if those are wanted."""
    system = sectors.system

    def slope(orbitals: Matrices, rabi: complex) -> Matrices:
        energy = sectors.one_body(rabi)
        if system.coulomb:
            occupied = orbitals[..., -sectors.half :]
            energy += sectors.mean_field(product(occupied, adjoint(occupied)))
        return product(energy, orbitals) * (-1j / HBAR)

    unit = np.broadcast_to(np.eye(sectors.size, dtype=complex), sectors.bands.shape)
    orbitals = unit if with_empty else unit[..., sectors.half :]
    yield orbitals
    energy = float(np.abs(sectors.bands).sum(axis=-1).max()) + sectors.strongest_mean_field()
    for start in system.time.axis[:-1]:
        times = substeps(system, energy, start, start + system.time.step)
        ends, middles = rabi_energy(system.pulses, times), rabi_energy(system.pulses, (times[1:] + times[:-1]) / 2)
        # The classical Runge-Kutta rule.
        for index, length in enumerate(np.diff(times)):
            first = slope(orbitals, ends[index])
            second = slope(orbitals + length / 2 * first, middles[index])
            third = slope(orbitals + length / 2 * second, middles[index])
            fourth = slope(orbitals + length * third, ends[index + 1])
            orbitals = orbitals + length / 6 * (first + 2 * (second + third) + fourth)
        yield orbitals


def substeps(system: System, energy: float, start: float, stop: float) -> NDArray[np.float64]:
    """Times from start to stop, so close that a fourth-order rule resolves `energy` and each pulse while it lasts."""
    # A step through the angle x errs by x⁵/120, and the errors of the whole run add up.
    angle = min(0.25, (0.005 * HBAR / max(energy * system.time.duration, 1e-9)) ** 0.25)
    edges = [pulse.center + side * _PULSE_REACH * pulse.sigma for pulse in system.pulses for side in (-1, 1)]
    cuts = sorted({start, stop, *(edge for edge in edges if start < edge < stop)})
    times = [np.array([start])]
    for begin, end in itertools.pairwise(cuts):
        rate = energy / HBAR
        for pulse in system.pulses:
            if abs((begin + end) / 2 - pulse.center) < _PULSE_REACH * pulse.sigma:
                rate += (0.5 + abs(pulse.area)) / pulse.sigma
                rate += abs(pulse.photon_energy - system.pulses[0].photon_energy) / HBAR
        times.append(np.linspace(begin, end, max(1, math.ceil((end - begin) * rate / angle)) + 1)[1:])
    return np.concatenate(times)
