"""IPOPT, from the CasADi wheel, on functions and exact derivatives that JAX evaluates."""

import casadi
import jax
import jax.numpy as jnp
import numpy as np

Dense = casadi.Sparsity.dense


class _Callback(casadi.Callback):
    def __init__(self, name, function, inputs, outputs):
        super().__init__()
        self.function, self.inputs, self.outputs = jax.jit(function), inputs, outputs
        self.construct(name, {})

    def get_n_in(self):
        return len(self.inputs)

    def get_n_out(self):
        return len(self.outputs)

    def get_sparsity_in(self, index):
        return Dense(self.inputs[index], 1)

    def get_sparsity_out(self, index):
        return self.outputs[index]

    def eval(self, arguments):
        results = self.function(*(argument.full().ravel() for argument in arguments))
        return [
            casadi.project(casadi.DM(np.reshape(result, pattern.shape)), pattern)
            for result, pattern in zip(jax.device_get(results), self.outputs, strict=True)
        ]


def solve_with_ipopt(functions, start, lower, upper):
    """`functions(x)` gives the objective, the equalities and the inequalities (≤ 0)."""
    _, eq, ineq = jax.eval_shape(functions, start)
    n, m = len(start), eq.size + ineq.size

    def f(x):
        return functions(x)[0]

    def g(x):
        return jnp.concatenate(functions(x)[1:])

    def hessian(x, _, weight, y):
        return [jax.jacfwd(jax.grad(lambda x: weight[0] * f(x) + y @ g(x)))(x)]

    one, rows, given = Dense(1, 1), Dense(m, 1), [n, 0]
    problem = _Callback("nlp", lambda x, _: (f(x), g(x)), given, [one, rows])
    derivatives = {
        "grad_f": (lambda x, _: jax.value_and_grad(f)(x), given, [one, Dense(n, 1)]),
        "jac_g": (lambda x, _: (g(x), jax.jacfwd(g)(x)), given, [rows, Dense(m, n)]),
        "hess_lag": (hessian, [n, 0, 1, m], [casadi.Sparsity.upper(n)]),
    }
    options = {name: _Callback(name, *parts) for name, parts in derivatives.items()}
    quiet = {"print_time": False, "show_eval_warnings": False, "ipopt.print_level": 0}
    x = casadi.MX.sym("x", n)
    solver = casadi.nlpsol(
        "ipopt",
        "ipopt",
        dict(zip(("x", "f", "g"), (x, *problem(x, [])), strict=True)),
        options | quiet | {"ipopt.sb": "yes", "no_nlp_grad": True, "calc_lam_p": False},
    )
    least = np.append(np.zeros(eq.size), np.full(ineq.size, -np.inf))
    found = solver(x0=np.asarray(start), lbx=lower, ubx=upper, lbg=least, ubg=0)
    return solver.stats()["success"], float(found["f"]), solver.stats()["iter_count"]
