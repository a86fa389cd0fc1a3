"""How the loop is driven: a controller describes each iteration, and hooks attach speed-ups."""

import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from nda.core.nested.backward import Cutting
from nda.core.nested.evaluator import Request
from nda.core.nested.node.spec import Box
from nda.core.nested.record import IterationRecord
from nda.core.nested.training import Training
from nda.core.passes import ForwardPass


@dataclass(frozen=True)
class Step:
    """One iteration: its forward pass, how nodes are solved, and how cuts are made.

    `boxes` confines the forward pass's outgoing states, by node name.
    """

    phase: str
    opens_phase: bool
    forward: ForwardPass
    request: Request
    cutting: Cutting
    boxes: Mapping[Any, Box] = field(default_factory=dict)


class Controller(Protocol):
    """Tells the loop what each iteration is to do."""

    def next_step(self) -> Step | None:
        """The next iteration; None if nothing is left to try."""

    def review(self, step: Step, record: IterationRecord) -> bool:
        """Take in what an iteration found; return whether more like it would gain nothing."""


class Hook:
    """The places at which a speed-up can join a run. Each does nothing unless it is overridden."""

    def __init__(self, run: Training) -> None:
        self.run: Training = weakref.proxy(run)  # which holds its hooks

    def prepare(self) -> None:
        """Called before the first iteration of a run that continues no other."""

    def before_iteration(self, step: Step) -> Step:
        """The step to do in place of the controller's."""
        return step

    def replace_passes(self, step: Step, record: IterationRecord) -> bool:
        """Do the step's forward and backward pass in another way, and return True; or decline."""
        return False

    def after_iteration(self, step: Step, record: IterationRecord) -> None:
        """Called after the lower bound, and before the controller's review."""

    def snapshot(self) -> dict[str, Any]:
        """The hook's entries in a checkpoint."""
        return {}

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Continue from a checkpoint, which may lack the hook's entries."""

    def finish(self) -> None:
        """Called once the run has ended, before it is saved."""

    def close(self) -> None:
        """Free whatever the hook has started."""
