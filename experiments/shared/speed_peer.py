"""cd-dynamax's unscented and extended filters under `jit` and `vmap`. It needs the `peers` extra."""

from typing import Any, NamedTuple

from .speed_cases import PERIOD, Case, evaluate
from .timing import Timing, measure


class _Function(NamedTuple):
    f: Any


def time_peer(case: Case, kind: str, setting: tuple[str, int] | None, gradient: bool, repeats: int) -> Timing:
    """`kind` is "UKF" or "EKF". `setting` is a diffrax solver and its steps an interval, or None for the defaults."""
    import cd_dynamax
    import diffrax
    import jax
    import jax.numpy as jnp
    from cd_dynamax.dynamax.linear_gaussian_ssm.inference import ParamsLGSSMInitial
    from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import cdnlgssm_utils as parts

    jax.config.update("jax_enable_x64", True)
    solve = {}
    if setting is not None:
        solve = {
            "solver": getattr(diffrax, setting[0])(),
            "dt0": PERIOD / setting[1] * (1 + 1e-9),
            "max_steps": setting[1],
        }
    # These spread the nodes as the cubature rule does, so that both sides solve the same equations.
    options = cd_dynamax.UKFHyperParams(alpha=1.0, beta=0, kappa=0, diffeqsolve_settings=solve)
    if kind == "EKF":
        options = cd_dynamax.EKFHyperParams(diffeqsolve_settings=solve)
    t, eye = jnp.arange(case.y.shape[1])[:, None] * PERIOD, parts.LearnableMatrix(jnp.eye(len(case.mean)))

    def loss(parameters: Any, y: Any) -> Any:
        weights, noise, std = parameters
        drift = _Function(lambda x, u=None, t=None: evaluate(weights, x, jnp))
        model = parts.ParamsCDNLGSSM(
            ParamsLGSSMInitial(parts.LearnableVector(jnp.array(case.mean)), eye),
            parts.ParamsCDNLGSSMDynamics(drift, parts.LearnableMatrix(jnp.diag(jnp.exp(noise))), eye, 2.0),
            parts.ParamsCDNLGSSMEmissions(
                _Function(lambda x, u=None, t=None: x[:1]), parts.LearnableMatrix(jnp.exp(2 * std))
            ),
        )
        each = jax.vmap(lambda one: cd_dynamax.cdnlgssm_filter(model, one, t, options, warn=False).marginal_loglik)(y)
        return each.sum(), each

    parameters = [jnp.array(w) for w in case.weights], jnp.zeros(len(case.mean)), jnp.zeros((1, 1))
    function, y = jax.jit(jax.grad(loss, has_aux=True) if gradient else loss), jnp.array(case.y)
    return measure(lambda: jax.block_until_ready(function(parameters, y))[1], repeats, case.warm_up)


def time_drift(case: Case, points: int, repeats: int) -> float:
    """Seconds for the drift alone at that many points, with its gradient, as one fused JAX program."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    weights, block = [jnp.array(w) for w in case.weights], min(points, 1536)
    gradient = jax.grad(lambda weights, x: jnp.square(evaluate(weights, x, jnp)).sum(), (0, 1))

    @jax.jit
    def total(weights: Any, x: Any) -> Any:
        def step(_: int, carried: Any) -> Any:
            found = gradient(weights, carried[1])
            return jax.tree.map(lambda before, change: before + 1e-12 * change, carried, found)

        return jax.lax.fori_loop(0, round(points / block), step, (weights, x))

    x = jnp.broadcast_to(jnp.array(case.mean), (block, len(case.mean))) + 0.1
    return measure(lambda: jax.block_until_ready(total(weights, x))[1], repeats).warm
