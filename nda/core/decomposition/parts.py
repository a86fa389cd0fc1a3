"""A whole model and its parts. Finding and linking them takes time, so it waits until they are needed."""

import functools
from typing import Any

from nda.core.decomposition.labels import find_blocks
from nda.core.decomposition.links import Links, link
from nda.core.problem import Problem
from nda.core.stage import Stage
from nda.errors import warn
from nda.solvers.protocol import Array

_FEW_STATES, _MOST_STATES_SHARE = 20, 0.25  # of the columns, from which a split is warned of
_MOST_PAYING_STATES = 2000  # and from which cuts are not chosen


class Parts:
    """`given` has each column's place and the labels of the places; None leaves them to be found."""

    def __init__(
        self, stage: Stage, given: tuple[Array, list[Any]] | None, *, in_blocks: bool
    ) -> None:
        self.stage, self._given, self._in_blocks = stage, given, in_blocks

    @functools.cached_property
    def _labelled(self) -> tuple[Array, list[Any]]:
        return self._given or find_blocks(self.stage)

    @property
    def places(self) -> Array:
        """Each column's part. Part 0 is decided first."""
        return self._labelled[0]

    @property
    def has_blocks(self) -> bool:
        """Whether there is more than one part beside the first."""
        return bool(self.places.max() > 1)

    @functools.cached_property
    def links(self) -> Links:
        """The parts as a problem."""
        return link(self.stage, *self._labelled, in_blocks=self._in_blocks)

    @property
    def _has_few_states(self) -> bool:
        return self.links.states <= max(_FEW_STATES, _MOST_STATES_SHARE * len(self.stage.c))

    @property
    def cuts_pay(self) -> bool:
        """Whether cuts are likely to beat one solve of the whole."""
        return self.has_blocks and self._has_few_states and self.links.states <= _MOST_PAYING_STATES

    def for_cuts(self) -> Problem:
        """The problem of `links`, with a warning if it is a poor one for cuts."""
        if not self._has_few_states:
            warn(
                f"This split leaves {self.links.states} states for {len(self.stage.c)} columns, so cuts "
                "will be slower than solving the model whole. Choose labels that fewer rows cross."
            )
        return self.links.problem
