"""Where a run would happen, in the few numbers that the cost model needs.

The figures for remote backends are modelled, from trials on one machine and from AWS's published limits.
"""

from dataclasses import dataclass

from sketchless.options import Options
from sketchless.runtime.interface import Runtime

MB_PER_VCPU = 1769


@dataclass(frozen=True)
class Site:
    backend: str
    slots: int
    memory_mb: int
    launch: float = 0.0  # seconds until a fresh map has answered
    round: float = 3e-4  # seconds for a round on workers that are already there
    bandwidth: float = float("inf")  # bytes a second between one function and the store
    speed: float = 1.0  # of a worker, in cores

    @classmethod
    def named(cls, backend: str, slots: int, memory_mb: int) -> "Site":
        if backend == "local":
            return cls(backend, slots, memory_mb)
        if backend == "lithops":
            return cls(backend, slots, memory_mb, 3.0, 0.1, 200e6)
        return cls(backend, slots, memory_mb, 1.5, 0.1, 80e6, min(1.0, memory_mb / MB_PER_VCPU))

    @classmethod
    def of(cls, runtime: Runtime, options: Options) -> "Site":
        return cls.named(options.backend, runtime.slots, runtime.memory_mb)

    @property
    def remote(self) -> bool:
        return self.backend != "local"
