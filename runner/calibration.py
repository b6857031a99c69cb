"""Settles `[calibration]` from the data: the references, the classes of the other sensors, and the quantities."""

from dataclasses import replace

import numpy as np

from ..files.inputs.dataset import Dataset
from ..model.errors import InputError
from ..model.model import Model
from ..model.notices.files import some
from ..model.settings import CalibrationSettings
from .config import Config


def settle_calibration(config: Config, data: Dataset) -> tuple[Config, Dataset]:
    """The config with what the data tell, and the data with a note of it. There may be no readings yet."""
    given = config.settings.calibration
    named = config.settings.data.secondary if config.settings.data else ()
    if not (data.references or data.secondary or named or given.known or given.mixed):
        return config, data
    from ..files.inputs.references import sensors_called  # only a run that needs it loads Arrow

    with config.blamed():
        called = sensors_called(list(given.known), data.ids, "calibration.known")
        if not data.references:  # as in the config of a run that was saved
            trusted = sensors_called(given.references, data.ids, "calibration.references")
            references = tuple(one for own in trusted.values() for one in own)
            data = replace(data, references=references, classes=given.classes)
        if len(data.value):
            for name in given.covariates:
                if name not in data.covariates or np.isnan(data.covariates[name]).all():
                    raise InputError(f'calibration.covariates: no reading has a number for "{name}".')
        data = _with_references(data)
    found = {
        "known": {one: given.known[name] for name, own in called.items() for one in own},
        "references": data.references,
        "classes": dict(data.classes),
        "quantities": tuple(data.secondary) if len(data.value) else named or given.quantities,
    }
    settings = config.settings.model_copy(update={"calibration": given.model_copy(update=found)})
    return replace(config, settings=settings), data


def may_be_mixed(config: Config) -> bool:
    """Whether the model would take moving sensors. Where it would not, no track is inferred from lines or places."""
    try:
        Model(config.settings.model().model_copy(update={"calibration": CalibrationSettings()})).check_mixed()
    except InputError:
        return False
    return True


def _with_references(data: Dataset) -> Dataset:
    """Where all that read are references, there is nothing to calibrate."""
    if not data.references:
        return data
    reading = {data.ids[at] for at in np.unique(data.sensor).tolist()} or set(data.ids)
    trusted = [one for one in data.references if one in reading]
    if not trusted:
        raise InputError(
            f'data.reference: none of the references has a reading of "{data.name}": {some(data.references)}.'
        )
    if len(trusted) == len(reading):
        note = "All sensors are references, so there is nothing to calibrate."
        return replace(data, references=(), classes={}, notes=(*data.notes, note))
    classes = f", in the class(es) {some(list(data.classes))}" if data.classes else ""
    note = (
        f"The map is of what the {len(trusted):,} reference(s) would read: {some(trusted)}. The other "
        f"{len(reading) - len(trusted):,} sensor(s) are calibrated against them{classes}."
    )
    return replace(data, notes=(*data.notes, note))
