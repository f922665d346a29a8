from tweedie_core.arrays import Floats

def fill(
    rate: Floats,
    mean: Floats,
    weight: Floats,
    p: float,
    link_power: float,
    out: Floats,
    start: int,
    stop: int,
    level: int,
) -> None: ...
