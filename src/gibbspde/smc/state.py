"""All that the sampler carries from one stage to the next."""

from dataclasses import dataclass

from gibbspde.smc.moves import Mixing
from gibbspde.smc.particles import Particles
from gibbspde.smc.review import Findings


@dataclass(frozen=True)
class SamplerState:
    """A checkpoint saves the fields of all parts side by side, so their names must differ."""

    particles: Particles
    mixing: Mixing = Mixing()
    findings: Findings = Findings()
    ess: float = 0.0  # before the last resampling

    @property
    def begun(self) -> bool:
        """False for draws from the prior, whose losses are still to be evaluated."""
        return self.mixing.moves > 0 or self.particles.weight > 0
