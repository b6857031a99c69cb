"""Chooses the ML step that suits the kind of mean. Each is imported only where it is used."""

from ..model.arrays import Vector
from ..model.means.linear import LINEAR_KINDS
from ..model.model import Model
from .linear_fit import fit_linear_mean, linear_mean
from .mean_fit import MeanFit
from .neighbourhood import Neighbourhood
from .system import LocalSystem


async def fit_mean(
    net: Neighbourhood,
    system: LocalSystem,
    model: Model,
    average: Vector,
    level: float,
    hint: dict[str, float],
) -> MeanFit:
    """`level` is the mean of all sensors' averages. `hint` holds an earlier γ as "mean.NAME", and its `memory`."""
    settings = model.settings.mean
    if settings.knots_per_axis is not None:
        from .spline_fit import fit_tensor_spline

        return await fit_tensor_spline(net, system, settings, average, level)
    if settings.kind in LINEAR_KINDS:
        return await fit_linear_mean(net, system, linear_mean(net, settings), average, level)

    from ..model.checks import count_starts
    from ..model.means.explicit import FormulaExpression, PluginExpression
    from ..model.means.parameters import Parameters
    from ..model.plugins import ExplicitMean
    from .nonlinear_fit import EvaluatedMean, Problem, fit_nonlinear_mean

    solver, plugin = model.settings.solver, model.mean_plugin()
    parameters, name = Parameters(settings.parameters), settings.plugin or ""
    if settings.formula is not None:
        mean = EvaluatedMean(net, FormulaExpression("formula", settings.formula, parameters), parameters)
    elif isinstance(plugin, ExplicitMean):
        mean = EvaluatedMean(net, PluginExpression(name, plugin, parameters), parameters)
    else:
        from .implicit import PluginMean, PoissonMean, spread

        if plugin is None:
            mean = PoissonMean(net, settings, parameters, level)
        else:
            mean = PluginMean(
                net, name, plugin, parameters, average, await spread(net, system, average, level)
            )
    starts = parameters.starts(count_starts(solver.starts, plugin), model.settings.seed)
    return await fit_nonlinear_mean(
        Problem(net, system, mean, parameters, average, level), starts, solver.steps, hint
    )
