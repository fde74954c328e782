"""The paper's test problems and three others, assembled with scikit-fem."""

from gibbspde.examples.advection import advection_1d, advection_2d
from gibbspde.examples.elastography import blocks, inclusion, layered
from gibbspde.examples.example import Example
from gibbspde.examples.girder import girder
from gibbspde.examples.membrane import aristoff_bangerth
from gibbspde.examples.rod import ROD_FILE, rod

__all__ = [
    "ROD_FILE",
    "Example",
    "advection_1d",
    "advection_2d",
    "aristoff_bangerth",
    "blocks",
    "girder",
    "inclusion",
    "layered",
    "rod",
]
