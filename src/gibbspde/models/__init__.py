"""From parameters to readings. Nothing outside this folder knows of matrices."""

from gibbspde.models.affine import AffineModel
from gibbspde.models.black_box import BlackBoxModel
from gibbspde.models.program import ProgramModel
from gibbspde.models.protocol import Cost, Model

__all__ = ["AffineModel", "BlackBoxModel", "Cost", "Model", "ProgramModel"]
