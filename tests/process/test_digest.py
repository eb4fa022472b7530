from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxrl_mpc import Parameter, Plant
from jaxrl_mpc.process.digest import case_digest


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
        replace(reactor, outputs=[replace(own, noise=0.01) for own in reactor.outputs]),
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
