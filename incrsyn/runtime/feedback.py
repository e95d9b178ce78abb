"""From y to u, in either realization.

The paper's compares the run with a steady state: [xc+; u - u*] = K(rho) [xc; y - y*], with rho the path mean from x*
to x. The velocity realization compares it with its own previous step instead, and adds up the changes of u.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from incrsyn.arrays import Array
from incrsyn.design import Design, VertexLaw
from incrsyn.errors import InputError
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import ONE, terms_of
from incrsyn.lmi.scaling import diagonal_units
from incrsyn.plant.boundary import boundary_of
from incrsyn.runtime.memory import Memory, Status
from incrsyn.runtime.observer import Observer
from incrsyn.runtime.path_mean import PathMean
from incrsyn.runtime.pointwise import PointwiseGain
from incrsyn.runtime.saturation import Saturation
from incrsyn.runtime.set_point import SteadyEquations
from incrsyn.runtime.varying import Varying
from incrsyn.runtime.weights import VertexGain

REALIZATIONS = ("trajectory", "velocity")


@dataclass(frozen=True)
class Action:
    u: Array
    memory: Memory
    status: Status
    rho: Array
    # What to add to the next states of `saturation.weights`.
    unwinding: Array
    # u before the limits.
    wanted: Array


class Feedback:
    """Throughout, `commands` are the references and then the varying parameters."""

    def __init__(self, design: Design, realization: str | None = None) -> None:
        self.design, form, plant, law = design, design.form, design.plant, design.law
        self.is_velocity = _is_velocity(design, realization)
        self.boundary = boundary_of(plant)
        self.gain = VertexGain(law) if isinstance(law, VertexLaw) else PointwiseGain(law, form, design.objective)
        corners = (
            law.polytope.vertices
            if isinstance(law, VertexLaw)
            else np.array([self.gain.centre, *np.transpose(law.ranges)])
        )
        self.equations = SteadyEquations(plant, np.concatenate(diagonal_units(form.system.at(corners))[:2]))
        self.path_mean = PathMean(form, law.ranges) if design.is_incremental else None
        self.psi = Program(form.psi, form.arguments)
        self.scheduled = [plant.states.index(name) for name in form.scheduling_states]
        self.low, self.high = plant.region.ends(form.scheduling_states)
        self.varying = Varying(design)
        # y at x = 0 and w = 0. The gains act on the deviation of y, so neither design may see it.
        measurements = (plant.wiring.signals[name] for name in plant.channels.measurements)
        self.offset = np.array([float(terms_of(value).get(ONE, 0)) for value in measurements])
        self.loads = design.estimated_disturbances
        self.observer = Observer(design.observer, form.scheduling_states) if design.observer else None
        # The states that `step` is given: those in psi, or with an observer those that follow from the sensors.
        self.given = self.observer.known if self.observer else form.scheduling_states
        # The velocity realization uses only the changes of its filters, so it does not matter if they wind up.
        self.saturation = Saturation(design, [] if self.is_velocity else list(self.boundary.filters))
        # The observer's model has no anti-windup. The places of the weights that it estimates, and of their estimates.
        estimated = self.observer.states if self.observer else []
        self.unwound_estimates = [
            (index, estimated.index(name)) for index, name in enumerate(self.saturation.weights) if name in estimated
        ]
        self._order, self._nw, self._nr = len(plant.states), len(plant.channels.outside), len(plant.channels.references)

    @property
    def unmeasured(self) -> list[str]:
        """The states that the controller must know, and can neither read off its sensors nor estimate."""
        return [name for name in self.given if name not in self.boundary.known]

    @property
    def target_size(self) -> int:
        """A target is (x*, u*), and then its slope in each estimated disturbance."""
        return (1 + len(self.loads)) * len(self.equations.unknowns)

    @cached_property
    def rests_at_zero(self) -> bool:
        equations = self.equations
        origin = np.zeros(len(equations.unknowns))
        changes = equations.residual(np.r_[origin, np.zeros(self._nw), self.varying.usual])[: self._order]
        is_inside = self.design.plant.region.contains(equations.unknowns, origin[None])[0]
        return bool(is_inside and not changes.any()) or not self.design.is_incremental

    @cached_property
    def first_state(self) -> Array | None:
        """A pointwise controller's state at the first step, for each unit of x - x* in the scheduling states.

        That state estimates x - x*. An error in a state that no disturbance drives is one that it is slow to notice,
        so it starts from what is known. None where it starts at zero.
        """
        gain, is_known = self.gain, np.isin(self.design.form.scheduling_states, self.given)
        if not (isinstance(gain, PointwiseGain) and self.path_mean and is_known.any()) or self.is_velocity:
            return None
        return np.asarray(-gain.storage.coordinates[:, self.scheduled] * is_known)

    def gain_at(self, rho: Array, varying: Array) -> Array:
        """[[A, B], [C, D]], from the controller's state and y to its next state and u, at frozen parameters."""
        return self.gain.apply(rho, varying, varying, np.eye(self._order + len(self.offset)))[0]

    @cached_property
    def central_loop(self) -> Array:
        """The closed loop's A near the middle of the region."""
        rho = self.gain.centre
        varying = (
            self.gain.anchor[len(self.scheduled) :] if isinstance(self.gain, PointwiseGain) else self.varying.usual
        )
        return self.design.form.system.at(rho).closed_loop(self.gain_at(rho, varying))[0]

    def at_rest(self) -> Memory:
        nu, nt, zeros = len(self.equations.unknowns) - self._order, len(self.varying.usual), np.zeros
        return Memory(
            controller=zeros(self._order),
            estimate=zeros(len(self.observer.states) if self.observer else 0),
            steady=zeros(self._order + nu),
            steady_for=zeros(self._nw + nt),
            settled=False,
            started=False,
            controls=zeros(nu),
            references=zeros(self._nr),
            varying=zeros(nt),
            states=zeros(len(self.scheduled) * self.is_velocity),
            measurements=zeros(len(self.offset) * self.is_velocity),
            takes_over=False,
            lag=zeros(self._nr),
            bias=zeros(nu),
            fade=0.0,
        )

    def load_estimate(self, memory: Memory) -> Array:
        return memory.estimate[len(memory.estimate) - len(self.loads) :]

    def outside(self, commands: Array, memory: Memory) -> Array:
        """w as far as it is known or estimated, and then the varying parameters."""
        w = np.zeros(len(memory.steady_for))
        w[: self._nr], w[self._nw :], w[self.loads] = (
            commands[: self._nr],
            commands[self._nr :],
            self.load_estimate(memory),
        )
        return w

    def step(self, memory: Memory, y: Array, commands: Array, given: Array, target: Array | None) -> Action:
        """`target` is a row of a precomputed steady state; without one the references are a set-point."""
        n, w, status = self._order, self.outside(commands, memory), Status.OK
        if not self.is_velocity:
            memory, status = self._with_steady_state(memory, w, target)
        estimate, x = memory.estimate, given
        if self.observer:
            if not memory.started:
                estimate = self.observer.first_estimate(memory.steady, w[self.loads], given)
            x = self.observer.scheduling(np.concatenate([estimate, given]))
        before, now, reported = self.varying.covered(memory, w[self._nw :])
        origin, deviation, base = (self._since_last_step if self.is_velocity else self._from_steady_state)(
            memory, x, y, w
        )
        rho, scheduled = self._scheduled(origin, x, now)
        if not (memory.started or memory.takes_over) and self.first_state is not None:
            memory = replace(memory, controller=self.first_state @ (x - origin))
        result, is_proven = self.gain.apply(rho, before, now, np.concatenate([memory.controller, deviation]))
        status |= reported | scheduled | (Status.OK if is_proven else Status.UNPROVEN)
        controller, u, unwinding = result[:n], base + result[n:], np.zeros(len(self.saturation.weights))
        bias = memory.controls - u if memory.takes_over else memory.bias
        if memory.fade:
            u = u + memory.fade * bias
        wanted = u
        if self.saturation.is_active:
            u = self.saturation.applied(wanted, memory.controls)
            controller = controller + self.saturation.to_controller @ (u - wanted)
            unwinding = self.saturation.to_weights @ (u - wanted)
            memory, limited = self._limited(memory, w, wanted, u)
            status |= limited
        if self.observer:
            estimate = self.observer.next_estimate(estimate, y, commands, given, u)
            for weight, place in self.unwound_estimates:
                estimate[place] += unwinding[weight]
        if self.is_velocity:
            memory = replace(memory, states=x, measurements=y)
        memory = replace(
            memory,
            controller=controller,
            estimate=estimate,
            started=True,
            controls=u,
            varying=now,
            takes_over=False,
            bias=bias,
        )
        return Action(u, memory, status, rho, unwinding, wanted)

    def _from_steady_state(self, memory: Memory, x: Array, y: Array, w: Array) -> tuple[Array, Array, Array]:
        """Where the path starts, the deviation of y, and what the deviation of u is added to."""
        n, system, steady = self._order, self.design.form.system, memory.steady
        deviation = y - self.offset
        if self.design.is_incremental:
            deviation = deviation - system.Cy[0] @ steady[:n] - system.Dyw[0] @ w[: self._nw]
        return steady[self.scheduled], deviation, steady[n:]

    def _since_last_step(self, memory: Memory, x: Array, y: Array, w: Array) -> tuple[Array, Array, Array]:
        """As `_from_steady_state`. At the first step the loop is taken to have rested, at zero or with no error."""
        if memory.takes_over:
            return x, 0 * y, memory.controls
        if memory.started:
            return memory.states, y - memory.measurements, memory.controls
        by_references = -self.design.form.system.Dyw[0][:, : self._nr] @ memory.lag
        return x, y - self.offset if self.rests_at_zero else by_references, memory.controls

    def _scheduled(self, origin: Array, x: Array, varying: Array) -> tuple[Array, Status]:
        """rho for the path between these scheduling states, or in the standard design at the second."""
        ends, status = [], Status.OK
        for states in (origin, x) if self.path_mean else (x,):
            inside = np.minimum(np.maximum(states, self.low), self.high)
            ends.append(np.concatenate([inside, varying[self.varying.scheduling]]))
            status |= Status.OUTSIDE_REGION if (inside != states).any() else Status.OK
        region = self.design.plant.region
        if not region.is_box and not region.contains(self.psi.names, np.array(ends)).all():
            status |= Status.OUTSIDE_REGION
        rho, accurate = self.path_mean(*ends) if self.path_mean else (self.psi(ends[0]), True)
        return rho, status | (Status.OK if accurate else Status.INEXACT)

    def _with_steady_state(self, memory: Memory, w: Array, target: Array | None) -> tuple[Memory, Status]:
        if target is not None:
            rows = target.reshape(1 + len(self.loads), -1)
            return replace(memory, steady=rows[0] + w[self.loads] @ rows[1:], steady_for=w, settled=False), Status.OK
        if not self.design.is_incremental:
            return replace(memory, steady=np.zeros_like(memory.steady), steady_for=w, settled=False), Status.OK
        if memory.settled and (w == memory.steady_for).all():
            return memory, Status.OK
        last = memory.steady if memory.started else self.equations.nominal
        steady, found = self.equations.set_point(w, last)
        if not found and memory.started:
            steady, found = self.equations.set_point(w, self.equations.nominal)
        memory = replace(memory, steady=steady if found else last, steady_for=w, settled=found)
        return memory, Status.OK if found else Status.NO_STEADY_STATE

    def _limited(self, memory: Memory, w: Array, wanted: Array, u: Array) -> tuple[Memory, Status]:
        """The velocity realization has no steady state, and looks for one only when a control is at its limit."""
        status = Status.SATURATED if (u != wanted).any() else Status.OK
        is_lost = False
        if self.is_velocity:
            if self.saturation.admits(wanted):
                return memory, status
            memory, missing = self._with_steady_state(memory, w, None)
            is_lost = bool(missing)
        is_reached = not is_lost and self.saturation.admits(memory.steady[self._order :])
        return memory, status | (Status.OK if is_reached else Status.UNREACHABLE)


def _is_velocity(design: Design, realization: str | None) -> bool:
    if realization is None:
        return design.is_incremental and design.spec.settings.realization == "velocity"
    if realization not in REALIZATIONS:
        raise InputError(f"the realization cannot be '{realization}'", f"Choose {' or '.join(REALIZATIONS)}.")
    if realization == "velocity" and not design.is_incremental:
        cause = "the standard design has no velocity realization: its certificate says nothing of increments"
        raise InputError(cause, "Use the incremental design.")
    return realization == "velocity"
