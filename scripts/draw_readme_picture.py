"""Draw docs/images/ring.png: the sampled polarization of jobs/ring.toml, the exact one, and mean field."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mpinu

ROOT = Path(__file__).resolve().parent.parent
POLARIZATION = "observables/polarization"


def figure_of(job: mpinu.Job) -> Figure:
    sampled = mpinu.run(job)
    exact = mpinu.run(mpinu.make_job(job, method="exact", time={"steps": 4 * job.time.steps}))
    shown = sampled["diagnostics/trusted"]
    figure = Figure(figsize=(7.2, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(exact["time"], np.abs(exact[f"{POLARIZATION}/saddle"]), "--", color="C1", label="Hartree-Fock")
    axes.plot(exact["time"], np.abs(exact[f"{POLARIZATION}/mean"]), color="0.2", linewidth=1.2, label="exact")
    axes.errorbar(
        sampled["time"][shown],
        np.abs(sampled[f"{POLARIZATION}/mean"][shown]),
        sampled[f"{POLARIZATION}/error"][shown],
        fmt="o",
        markersize=3.5,
        color="C0",
        label=f"mpinu, {sampled.samples_done:,} samples ± 1 standard error",
    )
    axes.set(xlabel="time (fs)", ylabel="|polarization| per site", xlim=(0, job.time.duration), ylim=(0, 0.68))
    axes.set_title(f"A {job.pulse[0].fwhm:g} fs pulse on an interacting ring of {job.lattice.sites} sites")
    axes.legend(frameon=False, loc="upper center", ncols=3, fontsize="small")
    axes.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    ring = mpinu.read_job(ROOT / "jobs" / "ring.toml", ["time.duration=260", "time.steps=52", "sampling.samples=1e5"])
    target = sys.argv[1] if sys.argv[1:] else ROOT / "docs" / "images" / "ring.png"
    figure_of(ring).savefig(target, dpi=130)
    print(f"Wrote {target}")
