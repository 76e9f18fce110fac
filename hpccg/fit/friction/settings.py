"""The settings of the fit of a model's friction."""

from dataclasses import dataclass

from hpccg.errors import one_of, positive, whole


@dataclass(frozen=True)
class Dynamics:
    """How the model's friction is fitted.

    Args:
        method: "gle" for a memory kernel, "langevin" for a plain friction, "dpd" for friction between pairs,
            "non-markovian-dpd" for that with memory, "auto" for the simplest of them that matches, or "none".
        every: steps between samples of the velocities. By default, from the size of the sites' forces.
        length: the longest time lag. By default 500 samples, or a tenth of all.
        terms: the oscillators in each kernel. By default, from the data.
        rounds: how often at most the model is run to refine the friction. By default 4; 0 for "dpd", and 6 for "auto".
        dt: the time step, for a trajectory whose frames have steps but no times.
        plateau: for "dpd", where the integral of the force correlation is read. By default, where it levels off.
        cutoff: the range of a pair friction that comes from its memory. By default 1.6 mean distances between sites.
    """

    method: str = "none"
    every: int | None = None
    length: float | None = None
    terms: int | None = None
    rounds: int | None = None
    dt: float | None = None
    plateau: float | None = None
    cutoff: float | None = None

    def __post_init__(self) -> None:
        one_of("method", self.method, ("none", "langevin", "gle", "dpd", "non-markovian-dpd", "auto"))
        object.__setattr__(
            self,
            "rounds",
            {"dpd": 0, "auto": 6}.get(self.method, 4) if self.rounds is None else whole("rounds", self.rounds, 0),
        )
        for name, checked in (
            ("every", whole),
            ("terms", whole),
            ("length", positive),
            ("dt", positive),
            ("plateau", positive),
            ("cutoff", positive),
        ):
            if getattr(self, name) is not None:
                checked(name, getattr(self, name))
