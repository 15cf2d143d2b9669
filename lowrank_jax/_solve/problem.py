"""The arguments of a solve that hold functions of the user's."""

from typing import NamedTuple

import diffrax
import jax
from jaxtyping import PyTree

from .._fields.equation import Equation
from .._linalg import arrays
from .._states.state import State
from .clock import Clock
from .events import Events
from .options import Options
from .saving import is_sub, saves_state


class Problem(NamedTuple):
    """It enters the compiled solve through `current`, keyed by `evaluate_all`."""

    equation: Equation
    saveat: diffrax.SaveAt
    event: diffrax.Event | None

    def events(self, clock: Clock, kind: type[State], own: Options) -> Events | None:
        if self.event is None:
            return None
        as_state = lambda y: kind._from_factors(y.completed())
        given = {
            "t0": clock.t0,
            "t1": clock.t1,
            "dt0": clock.dt0,
            "saveat": self.saveat,
        }
        given |= {"max_steps": own.bound, "stepsize_controller": own.controller}
        return Events(self.event, self.equation, as_state, given)

    def evaluate_all(
        self, clock: Clock, y0: State, widths: tuple[int, ...], options: Options
    ) -> PyTree:
        """What each function gives on a state of the solve's shape, and all the options."""
        with arrays.numerics():
            y = y0._factors().resized(widths).replace(ranks=None)
            values, kind = self.equation.evaluate_all(clock.t0, y)
            y = y.astype(arrays.dtype_like(arrays.total(values), y.dtype))

            def saved(sub: diffrax.SubSaveAt) -> tuple:
                value = sub.fn(clock.t0, y0._from_factors(y), self.equation.args)
                return value, saves_state(sub), sub.t0, sub.t1, sub.steps, sub.ts

            out = [values, kind, jax.tree.map(saved, self.saveat.subs, is_leaf=is_sub)]
            if events := self.events(clock, type(y0), options):
                event = events.event
                out += [events.values(clock.t0, y), event.direction, event.root_finder]
            return out
