"""What a seed stands for. Each leaves out many kinds of step, so that the rest meet often."""

import random
from dataclasses import dataclass
from typing import NamedTuple

from tests.simulation.faults import FAULTS
from tests.simulation.operations import OPERATIONS
from venus_agent.settings import KIB, MIB


class Step(NamedTuple):
    number: int
    pause_s: float
    """Before it starts. It does not wait for other laptops' operations to end."""
    kind: str
    laptop: int


@dataclass(frozen=True)
class Plan:
    seed: int
    servers: int
    laptops: int
    has_lone_writer: bool
    has_nested_volume: bool
    is_hasty: bool
    """Servers trim their logs, expire history and collect chunks within seconds."""
    cache_bytes: int
    large_share: float
    names: int
    disk_latency_s: float
    steps: tuple[Step, ...]
    has_transactions: bool = False


def plan_for(seed):
    rng = random.Random(f"plan {seed}")
    weights = _some_of(OPERATIONS, seed, rng.choice([0.35, 0.6, 1]), 1, "save_in_place")
    weights |= _some_of(FAULTS, seed, rng.choice([0.2, 0.5]), rng.choice([0.15, 0.4]), "heal")
    pauses_s = rng.choice([(0, 0.002, 0.02), (0, 0.003, 0.05, 0.5), (0.003, 0.1, 1, 4)])
    kinds = rng.choices(list(weights), list(weights.values()), k=rng.choice([20, 40, 70]))
    has_small_cache = rng.random() < 0.2
    return Plan(
        seed,
        servers=rng.choice([1, 2, 2, 2, 3, 3]),
        laptops=rng.choice([2, 2, 2, 3]),
        has_lone_writer=rng.random() < 0.2,
        has_nested_volume=rng.random() < 0.15,
        is_hasty=rng.random() < 0.25,
        cache_bytes=rng.choice([700 * KIB, 1500 * KIB]) if has_small_cache else 100 * MIB,
        large_share=0.5 if has_small_cache else rng.choice([0, 0, 0.15]),
        names=rng.choice([2, 4, 6]),
        disk_latency_s=rng.choice([0, 0.002, 0.05]),
        steps=tuple(
            Step(number, rng.choice(pauses_s) * rng.random(), kind, rng.randrange(12))
            for number, kind in enumerate(kinds)
        ),
    )


def _some_of(table, seed, odds, total_weight, always):
    chosen = {
        name: weight
        for name, (_, weight) in table.items()
        if random.Random(f"{seed} {name}").random() < odds or name == always
    }
    return {name: total_weight * weight / sum(chosen.values()) for name, weight in chosen.items()}
