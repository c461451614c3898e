"""Crowded fields, with and without galaxies: python benchmarks/clusters.py [SEEDS]

Stars are matched one to one, within a third of a FWHM and half a magnitude. *Found* and *true*
count the stars above an S/N of 15. *At the depth* counts those within 25% of the stated depth, by
their places alone. A galaxy's entries are the extended sources within two FWHM of its middle.
"""

import sys

import numpy as np
from joblib import Parallel, delayed
from scenes import cluster
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from pulsebook import astro, simulation

FIRST_SEED = 2000  # lower seeds were used while the search was designed


def listed(scene):
    table = astro.catalog(simulation.measure_and_recover(scene.data), None)
    return table, cdist(scene.places, np.transpose([table["y"], table["x"]]))


def stars(seed, density, side=100):
    """The shares that are found, true, within one σ of their flux, and found at the depth."""
    scene = cluster(seed, side, density)
    table, distances = listed(scene)
    fluxes, is_near = np.asarray(table["flux"]), distances < scene.fwhm / 3
    matches = is_near & (np.abs(np.log10(np.abs(fluxes) / scene.sizes[:, None])) < 0.2)
    pairs = np.array(linear_sum_assignment(np.where(matches, distances, side)))
    true, found = pairs[:, matches[*pairs]]

    bright = 7.5 * scene.sizes.min()
    is_at_depth = np.abs(np.log(scene.sizes / table.meta["depth"])) < np.log(1.25)
    return (
        np.isin(np.flatnonzero(scene.sizes > bright), true).mean(),
        np.isin(np.flatnonzero(fluxes > bright), found).mean(),
        np.mean(np.abs(fluxes[found] - scene.sizes[true]) < table["flux_err"][found]),
        is_near[is_at_depth].any(axis=1).mean(),
    )


def galaxies(seed, count=3):
    """For each galaxy: the share of its flux that its brightest entry has, and its entries."""
    scene = cluster(seed, 100, 0.1, count)
    table, distances = listed(scene)
    is_entry = (distances[:count] < 2 * scene.fwhm) & (table["extent"] > 0)
    largest = np.max(is_entry * np.asarray(table["flux"]), axis=1)
    return np.transpose([largest / scene.sizes[:count], is_entry.sum(axis=1)])


if __name__ == "__main__":
    seeds = range(FIRST_SEED, FIRST_SEED + int((sys.argv[1:] or [10])[0]))
    print("| Stars to a square FWHM | Found | True | Flux within 1σ | Found at the depth |")
    print("|---" * 5 + "|")
    for density in (0.1, 0.3, 0.9):
        shares = np.nanmean(Parallel(-1)(delayed(stars)(seed, density) for seed in seeds), axis=0)
        print(f"| {density} | {' | '.join(f'{share:.0%}' for share in shares)} |", flush=True)

    shares, counts = np.vstack(Parallel(-1)(delayed(galaxies)(seed) for seed in seeds)).T
    print(f"\nOf {len(counts)} galaxies, {np.mean(counts == 1):.0%} are listed once.", end=" ")
    print(
        "Their flux over the truth has quartiles", np.quantile(shares, [0.25, 0.5, 0.75]).round(2)
    )
