"""The controller of a tuned run. With named cuts it sets the pace; with "auto", the families too."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from nda.core.auto import pacing, tuning
from nda.core.auto.portfolio import Portfolio
from nda.core.nested.backward import Cutting
from nda.core.nested.bounds import PREPARED
from nda.core.nested.evaluator import Request
from nda.core.nested.fixed import Fixed, Phase
from nda.core.nested.training import Training
from nda.core.options import leaves_paths_open
from nda.core.passes import ForwardPass, SampledPass
from nda.cuts.protocol import CutFamily, Round, needs


class Auto(Fixed):
    """A `Controller` that adapts each iteration to how the run has gone."""

    def __init__(self, run: Training, phases: list[Phase]) -> None:
        super().__init__(run, phases)
        self._costing = pacing.Costing(run.progress)
        self._given_up = False  # on a portfolio that still makes cuts

    @property
    def phase(self) -> Phase:
        """The present phase, with the kind of pass that its portfolio has chosen."""
        if isinstance((phase := self.phases[0]).schedule, Portfolio):
            return replace(phase, sampled=phase.schedule.present.sampled)
        return phase

    def _next_round(self) -> Round | None:
        run, phase, self._given_up = self.run, self.phases[0], False
        if not isinstance(portfolio := phase.schedule, Portfolio):
            return super()._next_round()
        last = self._history()[-1:]
        work, has_cut = run.evaluator.work - self._costing.work, any(n.cuts_added for n in last)
        chosen = portfolio.choose(work, run.bounds.bound, run.bounds.value, has_cut)
        self._given_up = not portfolio.pays()
        settled = phase.sampled and any(line.stalled for line in last)
        return None if chosen is None or settled or self._given_up else chosen.round

    def request(self, relax: str = "none") -> Request:
        """As `Fixed.request`, with time kept for a first plan."""
        unhurried = self.run.bounds.value < math.inf or self.phase.tight or self.phase.sampled
        return replace(super().request(relax), first_share=1.0 if unhurried else tuning.FIRST_SHARE)

    def _inner_gap(self) -> float:
        share, widest = tuning.INNER_SHARE, tuning.WIDEST_GAP
        if self.phase.relaxed:
            share, widest = tuning.RELAXED_SHARE, tuning.WIDEST_RELAXED_GAP
        return max(share * min(self.run.progress.gap, widest), super()._inner_gap())

    def _forward(self, request: Request, cutting: Cutting) -> ForwardPass:
        if self.phase.sampled and leaves_paths_open(self.run.options.sampling_settings()):
            return SampledPass(pacing.path_count(self.run.graph, request.relax, cutting))
        return super()._forward(request, cutting)

    def _cutting(self, family: CutFamily) -> Cutting:
        run, cutting = self.run, super()._cutting(family)
        graph, bound = run.graph, run.bounds.bound
        if run.options.schedule() is None and "target" in needs(family):
            cutting = replace(cutting, aimed=True, shared=False)
        if self._rise > PREPARED:
            cutting = replace(cutting, selection=self._selection(tuning.SHORT_MEMORY))
        if cutting.shared and self.phase.sampled and pacing.thins_states(graph, run.options):
            cutting = replace(cutting, most_states=tuning.SOLVES_PER_VISIT)
        # Until there is a plan, ten times the gap that is sought stands in for the gap.
        sought = 10 * (self._settling_rise if self.phase.sampled else run.options.gap) * abs(bound)
        share = tuning.LEAST_GAIN / graph.total_weight
        cutting = replace(cutting, gain_share=share, keeps_all=False)
        return cutting.within(sought).within(run.bounds.value - bound)

    def _seek_plan(self, request: Request) -> None:
        # A portfolio's sampled passes cost no plan, so a full pass gets a share of the work.
        super()._seek_plan(request)
        mixed = self.phase.sampled and not self.phase.preparatory
        if mixed and self._costing.is_due(self.run.graph, self.run.evaluator.work):
            self._cost_policy(request)

    def _cost_policy(self, request: Request) -> None:
        before, started = self.run.evaluator.work, time.time()
        super()._cost_policy(request)
        self._costing.plan_next(before, self.run.evaluator.work, started)

    def _leave_phase(self, *, given_up: bool = False) -> bool:
        run = self.run
        if (self.phase.name == "linear" or self._given_up) and not run.graph.is_sampled:
            self._cost_policy(self.request())
            run.progress.check_gap()
        return super()._leave_phase(given_up=self._given_up)

    def snapshot(self) -> dict[str, Any]:
        """As `Fixed.snapshot`, with what the present portfolio has learnt."""
        portfolio = self.phases[0].schedule
        learnt = portfolio.snapshot() if isinstance(portfolio, Portfolio) else None
        return super().snapshot() | {"portfolio": learnt, "costing_work": self._costing.work}

    def restore(self, saved: Mapping[str, Any]) -> None:
        """As `Fixed.restore`."""
        super().restore(saved)
        self._costing.work = float(saved.get("costing_work", 0.0))
        portfolio, is_same = self.phases[0].schedule, saved["phase"] == self.phases[0].name
        if isinstance(portfolio, Portfolio) and is_same and saved.get("portfolio"):
            portfolio.restore(saved["portfolio"])
