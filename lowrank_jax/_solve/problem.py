"""The arguments of a solve that hold functions of the user's.

A compiled solve may be used again only if those compute the same as before. So they are traced
together on each call, and that trace is the key of the program.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
from jaxtyping import PyTree

from .._fields.equation import Equation
from .._linalg import arrays
from .._states.lift import observe
from .._states.working_form import Kind, working_form
from .clock import Clock
from .events import Events
from .invariants import invariant_values
from .options import Options
from .saving import is_sub, saves_state


class Problem(NamedTuple):
    """It enters the compiled solve through `keyed_by_trace`, keyed by `evaluate_all`."""

    equation: Equation
    saveat: diffrax.SaveAt
    event: diffrax.Event | None
    invariants: Callable | None

    def events(self, clock: Clock, kind: Kind, options: Options) -> Events | None:
        if self.event is None:
            return None
        as_state = lambda y: kind.public(y.completed())
        given = {
            "t0": clock.t0,
            "t1": clock.t1,
            "dt0": clock.dt0,
            "saveat": self.saveat,
        }
        given |= {"max_steps": options.bound, "stepsize_controller": options.controller}
        return Events(self.event, self.equation, as_state, given)

    def evaluate_all(
        self, clock: Clock, y0: PyTree, widths: tuple, options: Options
    ) -> PyTree:
        """What each function gives on a state of the solve's shape, and all the options."""
        with arrays.numerics():
            kind, y = working_form(y0)
            y = y.resized(widths).replace(ranks=None)
            values, y = self.equation.evaluate_all(clock.t0, y)

            def saved(sub: diffrax.SubSaveAt) -> tuple:
                fn = lambda t, y: sub.fn(t, y, self.equation.args)
                value = (
                    None if saves_state(sub) else observe(fn, clock.t0, kind.public(y))
                )
                return value, saves_state(sub), sub.t0, sub.t1, sub.steps, sub.ts

            out = [values, jax.tree.map(saved, self.saveat.subs, is_leaf=is_sub)]
            # Which axes have weights shows in no value of the field.
            out.append(self.equation.roots)
            if events := self.events(clock, kind, options):
                event = events.event
                out += [events.values(clock.t0, y), event.direction, event.root_finder]
            if (fn := self.invariants) is not None:
                out.append(invariant_values(fn, self.equation, kind, clock.t0, y))
            return out
