"""One solver model for many small LPs, which take turns in it.

A solver's own workspace is far larger than a small node's data, and a lattice has thousands of nodes.
"""

from typing import Any

from nda.core.stage import Stage
from nda.solvers.protocol import Backend, Program

_MOST_ENTRIES = 20_000  # of a node, beyond which loading it again costs more than it saves


class SharedModel:
    """A `Backend` whose models all live in one model of another back end."""

    @staticmethod
    def suits(stage: Stage, backend: Backend) -> bool:
        """Whether a stage is a small LP, and the back end can put a program aside."""
        small = not stage.integrality.any() and stage.A.nnz <= _MOST_ENTRIES
        return small and hasattr(backend, "put_aside")

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._model: Any = None
        self._tenant: _Tenant | None = None

    def __call__(self, program: Program) -> Any:
        """A new model."""
        self._vacate()
        self._model, self._tenant = self._backend(program), _Tenant(self)
        return self._tenant

    def model_of(self, tenant: "_Tenant") -> Any:
        """The solver's model, with the tenant's program and basis in it."""
        if tenant is not self._tenant:
            self._vacate()
            self._model.take_up(tenant.aside)
            self._tenant = tenant
        return self._model

    def _vacate(self) -> None:
        if self._tenant is not None:
            self._tenant.aside = self._model.put_aside()


class _Tenant:
    """A `SolverModel` that moves into the shared one whenever it is used."""

    def __init__(self, shared: SharedModel) -> None:
        self._shared = shared
        self.aside: Any = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._shared.model_of(self), name)
