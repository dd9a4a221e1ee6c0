"""How often searches succeed, and whether better designs pay off. Every trial has fresh data."""

from __future__ import annotations

import statistics
from collections.abc import Iterator

import torchgst
from torchgst import noise

from .cases import RECIPES, simulate
from .tables import Row

SEARCHES = [
    ("1q-len7", 4),
    ("1q-len7-30", 1),
    ("1q-damped", 4),
    ("1q-channels", 4),
    *((case, rank) for case in ("2q-len7-400", "2q-len7-1000", "2q-mixed") for rank in (1, 4, 16)),
    ("2q-len7-200", 2),
    ("2q-haar", 2),
    ("3q-len7-2000", 1),
    ("3q-mixed", 1),
]
RECOVERED = 0.03  # MVE


def search_success(device: str, seeds: int) -> Iterator[Row]:
    for case, rank in SEARCHES:
        results, errors = [], []
        for seed in range(101, 101 + (min(seeds, 3) if case.startswith("3q") else seeds)):
            data, truth = simulate(RECIPES[case], seed)
            results.append(torchgst.fit(data, init="random", rank=rank, seed=seed, device=device))
            errors.append(torchgst.mean_variation_error(results[-1].model, truth))
        claimed = [result.status != "search_failed" for result in results]
        solved = sum(ok and error < RECOVERED for ok, error in zip(claimed, errors, strict=True))
        yield {
            "case": case,
            "rank": rank,
            "solved": f"{solved} of {len(errors)}",
            "wrongly claimed": sum(claimed) - solved,
            "median s": statistics.median(result.seconds for result in results),
            "slowest s": max(result.seconds for result in results),
            "median MVE": statistics.median(errors),
        }


def design_gain(device: str, seeds: int) -> Iterator[Row]:
    for name, count, rank in ("1q-xyi", 60, 4), ("2q-xyi-cnot", 300, 2):
        errors: dict[bool, list[float]] = {False: [], True: []}
        for seed in range(seeds):
            truth = noise.noisy_device(name, gamma=0.02, seed=seed)
            for fisher, found in errors.items():
                circuits = torchgst.design(name, count, rank=rank, fisher=fisher, seed=seed).circuits
                result = torchgst.fit(torchgst.simulate(truth, circuits, 1000, seed=seed), rank=rank, device=device)
                found.append(torchgst.mean_variation_error(result.model, truth))
        plain, chosen = map(statistics.mean, errors.values())
        yield {
            "gate set": name,
            "circuits": count,
            "seeds": seeds,
            "random MVE": plain,
            "Fisher MVE": chosen,
            "ratio": chosen / plain,
        }
