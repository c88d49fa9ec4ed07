"""Systems from physics that defeat block preconditioners. `systems.build` makes them by name."""

from collections.abc import Callable

from ..systems import Generator, System
from .control import heater3d, sensors3d
from .creeping import crystals3d, diapir3d, drops2d, folds2d, rift2d, slab3d
from .inertial import billows2d, duct3d, room3d, swirl3d
from .phases import alloy2d, alloy3d
from .potentials import seepage2d, yoke3d
from .thin import diaphragm3d, glacier3d

KINDS: dict[str, Callable[[Generator, float], System]] = {
    kind.__name__: kind
    for kind in (
        *(diapir3d, crystals3d, slab3d, rift2d, drops2d, folds2d, glacier3d, diaphragm3d),
        *(billows2d, swirl3d, room3d, duct3d, alloy2d, alloy3d, sensors3d, heater3d),
        *(seepage2d, yoke3d),
    )
}
