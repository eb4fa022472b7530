"""Replace equations of a traced function, also inside its loops and branches."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.core
from jax.extend import core

# Rewrites enter only these primitives, so a function with its own derivative rule stays as it is.
_CONTROL_FLOW = ("jit", "closed_call", "remat2", "cond", "scan", "while")
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


class Rewrite(NamedTuple):
    """Replaces each equation to which it `applies`.

    `replacement` receives the equation, and a mark for each operand that tells whether the operand
    depends on the function's arguments. It returns the new equation.
    """

    applies: Callable[[Any], bool]
    replacement: Callable[[Any, list[bool]], Any]

    def __call__(self, jaxpr: Any) -> Any:
        """The rewritten jaxpr. Its arguments are marked, and its constants are not."""
        return self._rewritten(jaxpr, [True] * len(jaxpr.invars))[0]

    def _occurs_within(self, equation: Any) -> bool:
        return equation.primitive.name in _CONTROL_FLOW and any(
            self.applies(inner) or self._occurs_within(inner)
            for body in core.jaxprs_in_params(equation.params)
            for inner in body.eqns
        )

    def _rewritten(self, program: Any, marks: Sequence[bool]) -> tuple[Any, list[bool]]:
        jaxpr = program if type(program) is core.Jaxpr else program.jaxpr
        marked = {variable for variable, mark in zip(jaxpr.invars, marks, strict=True) if mark}

        def marks_of(variables: Sequence[Any]) -> list[bool]:
            return [not isinstance(v, core.Literal) and v in marked for v in variables]

        equations = []
        for equation in jaxpr.eqns:
            operands = marks_of(equation.invars)
            results = [any(operands)] * len(equation.outvars)
            if self._occurs_within(equation):
                parameters = dict(equation.params)
                if equation.primitive.name == "jit":
                    parameters["jaxpr"], results = self._rewritten(parameters["jaxpr"], operands)
                else:
                    parameters = {k: self._inner(v, any(operands)) for k, v in parameters.items()}
                equation = equation.replace(params=parameters)
            if self.applies(equation):
                new = self.replacement(equation, operands)
                equation = new.replace(invars=equation.invars, outvars=equation.outvars)
            marked.update(v for v, mark in zip(equation.outvars, results, strict=True) if mark)
            equations.append(equation)
        new = jaxpr.replace(eqns=equations)
        if program is not jaxpr:
            new = core.ClosedJaxpr(new, cast(Any, program).consts)
        return new, marks_of(jaxpr.outvars)

    def _inner(self, parameter: Any, mark: bool) -> Any:
        if type(parameter) is tuple:
            return tuple(self._inner(branch, mark) for branch in parameter)
        if not isinstance(parameter, core.ClosedJaxpr | core.Jaxpr):
            return parameter
        count = len(getattr(parameter, "jaxpr", parameter).invars)
        return self._rewritten(parameter, [mark] * count)[0]


def equations_within(jaxpr: Any) -> Iterator[Any]:
    """All equations of the jaxpr, including those in its calls, loops and branches."""
    for equation in jaxpr.eqns:
        yield equation
        for body in core.jaxprs_in_params(equation.params):
            yield from equations_within(body)


def call_rewritten(function: Callable[..., Any], rewrites: Sequence[Rewrite], *args: Any) -> Any:
    """`function(*args)`, with the rewrites applied to its trace in order."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr = traced.jaxpr
    for rewrite in rewrites:
        jaxpr = rewrite(jaxpr)
    results = jax.core.eval_jaxpr(jaxpr, traced.consts, *jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def inlined(function: Callable[[], Any]) -> Any:
    """`function()`, with its `jit` and `custom_jvp` calls inlined, which drops custom rules."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), _run_inlined(traced, []))


def _run_inlined(program: Any, operands: Sequence[Any]) -> list[Any]:
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *operands], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, core.Literal) else values[v] for v in variables]

    for are_calls, equations in itertools.groupby(jaxpr.eqns, lambda e: e.primitive.name in _CALLS):
        if not are_calls:
            values |= run_equations(list(equations), values)
        for call in equations if are_calls else ():
            results = _run_inlined(call.params[_CALLS[call.primitive.name]], read(call.invars))
            values.update(zip(call.outvars, results, strict=True))
    return read(jaxpr.outvars)


def as_equation(function: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """One equation that calls `function` on operands of these types."""
    [equation] = jax.make_jaxpr(jax.jit(function))(*operands).eqns
    return equation


def run_equations(equations: Sequence[Any], values: Mapping[Any, Any]) -> dict[Any, Any]:
    """Evaluate the equations, given the `values` of variables. Return their results by variable."""
    read = (variable for equation in equations for variable in equation.invars)
    given = {
        variable: values[variable]
        for variable in read
        if not isinstance(variable, core.Literal) and variable in values
    }
    results = [variable for equation in equations for variable in equation.outvars]
    effects = {effect for equation in equations for effect in equation.effects}
    anonymous = jax.make_jaxpr(lambda: ())().jaxpr.debug_info._replace(
        arg_names=None, result_paths=None
    )
    jaxpr = core.Jaxpr((), list(given), results, list(equations), effects, anonymous)
    return dict(zip(results, jax.core.eval_jaxpr(jaxpr, (), *given.values()), strict=True))


def run_equation(equation: Any, values: Sequence[Any]) -> list[Any]:
    pairs = zip(equation.invars, values, strict=True)
    given = {variable: value for variable, value in pairs if not isinstance(variable, core.Literal)}
    return list(run_equations([equation], given).values())
