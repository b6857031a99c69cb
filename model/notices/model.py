"""What the fit of the covariance and of the mean must say."""

from collections.abc import Mapping, Sequence

from .notice import listed, worded

_STOPPED = "The search for the mean's parameters did not converge: "

# The sensors


@worded
def one_sensor() -> str:
    return "Only one sensor has readings, so the estimate says little about other places."


@worded
def sensors_averaged(sensors: int) -> str:
    return f"{sensors} sensors share their position with another and have no noise: they are averaged."


@worded
def flat_field() -> str:
    return "All sensors have the same average, so the field is flat."


# The covariance


@worded
def no_structure() -> str:
    return (
        "No spatial structure was found: near sensors agree no better than far ones. The map says little more than "
        "their mean, and its pattern may be chance. The field may vary within less than the sensors' spacing, or "
        "the noise may drown it. Check the coordinates and the column of values. If the values follow something "
        "else, such as height, name that column in mean.covariates."
    )


@worded
def noise_from_averages() -> str:
    return (
        "The sensors' averages agree better than the scatter of their readings allows: the field probably changes "
        "with time. So noise.variance comes from the averages, not from that scatter. With the readings' times "
        "(data.time), [time] gives a map of each step."
    )


@worded
def kernel_not_estimated(sensors: int, exact_fit: bool) -> str:
    """`sensors` are those beyond the mean's parameters."""
    cause = (
        "The mean alone fits all sensors exactly, which leaves nothing to estimate the kernel from"
        if exact_fit
        else f"{sensors} sensor(s) beyond the mean's parameters are too few to estimate the kernel"
    )
    return f"{cause}. Its numbers are placeholders, and so is the band. Give [kernel] and [noise]."


@worded
def few_sensors(sensors: int) -> str:
    return "The kernel was estimated from few sensors, so it is rough. The band allows for that only in part."


@worded
def length_at_bound(key: str, length: float, for_cost: bool) -> str:
    why = (
        "which keeps the exact solve affordable. The map may be flat between the sensors, or follow the noise. "
        'Set solver.method = "auto".'
        if for_cost
        else "several times the region's width: the field has a trend, or varies on a larger scale. The map is "
        f"sound, but kernel.variance and kernel.{key} mean little apart."
    )
    return f"The estimated {key} is at its bound of {length:.4g}, {why}"


@worded
def fit_not_converged() -> str:
    return (
        "The fit of the covariance ran out of passes while it was still improving, so the map and its band may "
        "be off. Give some of the numbers that the summary marks as estimated."
    )


@worded
def few_steps(steps: int) -> str:
    return (
        f"The readings fall in {steps} step(s), too few to tell how the field changes. Make time.step finer, "
        "or remove [time] for one map."
    )


@worded
def few_cells(cells: int) -> str:
    return f"The terms were fitted on only {cells} cells, so take them and the band as rough."


@worded
def often_still(share: float) -> str:
    return (
        f"In about {share:.0%} of the cells nothing changes, as at night or in dry weather. The terms were fitted "
        "on the others, and serve all steps, so the band is too wide while all is still."
    )


# The mean


@worded
def solver_not_converged() -> str:
    return (
        "The solver did not converge: the covariance is nearly singular. Raise solver.iterations, or give "
        "noise.nugget a small value."
    )


@worded
def search_out_of_steps() -> str:
    return f"{_STOPPED}it ran out of steps. Raise solver.steps, or narrow mean.parameters."


@worded
def search_blocked(obstacle: str) -> str:
    return f"{_STOPPED}just ahead of it, {obstacle}"


@worded
def search_stalled() -> str:
    return (
        f"{_STOPPED}no step along the slopes lowers the cost. The mean may jump with its parameters, or a plug-in's "
        "derivatives may be wrong."
    )


@worded
def mean_not_determined(names: Sequence[str], parameters: int, sensors: int) -> str:
    if sensors < parameters:
        cause = f"{parameters} parameters are too many for {sensors} sensor(s)"
    else:
        cause = "the mean's terms are collinear at the sensors, as for a plane over sensors on a line"
    return (
        f"The layout does not determine {listed(names)}: {cause}. "
        "The estimate and its std hold only where the sensors determine the mean."
    )


@worded
def parameters_idle(names: Sequence[str]) -> str:
    return _open(names, "the mean at the sensors does not depend on that. The value given is arbitrary")


@worded
def parameters_tied(names: Sequence[str]) -> str:
    return _open(
        names, "other values give the same mean at the sensors. Fix one in the model, or add sensors"
    )


@worded
def parameters_vague(names: Sequence[str]) -> str:
    return _open(names, "the standard error is wider than the bounds")


def _open(names: Sequence[str], cause: str) -> str:
    return f"The data do not determine {', '.join(names)}: {cause}."


@worded
def parameter_on_bound(name: str, side: str, bound: float) -> str:
    return (
        f"{name} ended on its {side} bound, {bound:g}. The best value may lie beyond it, and the standard errors "
        "do not allow for the bound."
    )


@worded
def rival_parameters(values: Mapping[str, float]) -> str:
    named = ", ".join(f"{name} = {value:.6g}" for name, value in values.items())
    return (
        f"Other parameters fit the readings about as well: {named}. The standard errors and std do not allow for "
        "that. Narrow mean.parameters if you can rule them out."
    )


@worded
def equations_rebuilt(plugin: str, missing: int) -> str:
    return (
        f'The equations of the plug-in "{plugin}" were rebuilt without the {missing:,} sensor(s) that take no part. '
        "If a boundary was there, it has moved."
    )


@worded
def end_takes_no_part(sensor: str) -> str:
    return (
        f'The end of the bar at sensor "{sensor}" takes no part. The equations were rebuilt with its value of '
        "mean.boundary still holding at that place."
    )


@worded
def boundary_moved(sensors: Sequence[str]) -> str:
    return (
        "Sensors on the boundary take no part, so it has moved in: mean.boundary now also holds at "
        f"sensor(s) {listed([_quoted(name) for name in sensors])}. Check that it is true there."
    )


def _quoted(name: str) -> str:
    return f'"{name}"'


@worded
def no_interior_sensor() -> str:
    return "All sensors lie on the boundary, so the readings say nothing about mean.source."


@worded
def sparse_boundary(sensors: int, spacings: float) -> str:
    return (
        f"mean.boundary holds only at the {sensors} sensors on the hull, and the mean is straight between them, "
        f"across up to {spacings:.0f} sensor spacings. If the true values curve there, the fit is biased: put more "
        "sensors on the edge."
    )
