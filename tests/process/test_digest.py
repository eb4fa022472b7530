from dataclasses import fields, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrl_mpc import Case, Parameter, Plant
from jaxrl_mpc.process.analysis.digest import case_digest


def test_the_digest_changes_with_everything_that_compiled_code_depends_on(reactor):
    def with_table(entry):
        table = np.linspace(0, 1, 5000)
        table[2500] = entry
        grid = np.arange(5000.0)
        return replace(reactor, profit=lambda y, u, d: jnp.interp(u[0], grid, table))

    def with_rule(slope):
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvp(lambda x, dx: (x[0], slope * dx[0]))
        return replace(reactor, measure=lambda x, u, d, p: identity(x))

    def faster(factor):
        return lambda *given: factor * reactor.dynamics(*given)

    flow, wider = reactor.inputs[0], Parameter(0.002, 0.0, 0.03)
    cases = [
        reactor,
        replace(reactor, dynamics=faster(1.1)),
        replace(reactor, dynamics=faster(1.1 + 1e-15)),
        replace(reactor, inputs=[replace(flow, upper=flow.upper + 1e-12)]),
        replace(reactor, outputs=[replace(output, noise=0.01) for output in reactor.outputs]),
        replace(reactor, parameters={**reactor.parameters, "decay": wider}),
        replace(reactor, plant=Plant(parameters={"forming": 0.011, "decay": 0.004})),
        replace(reactor, plant=replace(reactor.plant, dynamics=faster(1.1))),
        *map(with_table, (0.1, 0.2)),
        *map(with_rule, (2.0, 3.0)),
    ]
    assert len({case_digest(case) for case in cases}) == len(cases)


def test_the_same_equations_in_another_function_have_the_same_digest(reactor):
    again = replace(reactor, dynamics=lambda *given: reactor.dynamics(*given))
    assert case_digest(again) == case_digest(reactor)


def backward_rule(table):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, dx: (dx * jnp.sum(table),))
    return identity


def forward_rule(table):
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda x, dx: (x[0], dx[0] * jnp.sum(table)))
    return identity


def in_a_root(table):
    def solve(_, start):
        return start * jnp.sum(table)

    return lambda x: jax.lax.custom_root(lambda z: z - x, x, solve, lambda _, y: y)


HIDING_PLACES = {
    "a JAX array": lambda table: (lambda array: lambda x: x * array.sum())(jnp.asarray(table)),
    "a jit": lambda table: jax.jit(lambda x: x * jnp.sum(table)),
    "a loop": lambda table: (
        lambda x: jax.lax.fori_loop(0, 2, lambda i, y: y + jnp.asarray(table)[i], x)
    ),
    "a branch": lambda table: lambda x: jax.lax.cond(x > 0, lambda: jnp.sum(table), lambda: x),
    "a forward rule": forward_rule,
    "a backward rule": backward_rule,
    "a root finder": in_a_root,
}


@pytest.mark.parametrize("place", HIDING_PLACES)
def test_one_entry_of_a_large_table_shows_wherever_it_hides(reactor, place):
    def digest(entry):
        function = HIDING_PLACES[place](np.append(np.ones(3000), entry))
        return case_digest(replace(reactor, plant=None, profit=lambda y, u, d: function(y[0])))

    assert digest(1.0) == digest(1.0) != digest(1.0 + 1e-15)


def test_what_cannot_be_proved_the_same_never_is(reactor):
    class Own(Case):
        pass

    def outside(y, u, d):
        return jax.pure_callback(np.sin, d[0], jax.lax.stop_gradient(d[0]))

    table = np.ones(500)
    changed = replace(reactor, profit=lambda y, u, d: jnp.sum(table))
    before = case_digest(changed)
    table[7] = 2
    assert case_digest(changed) != before
    subclassed = Own(**{field.name: getattr(reactor, field.name) for field in fields(Case)})
    for case in (changed, subclassed, replace(reactor, profit=outside)):
        assert case_digest(case) != case_digest(case)
