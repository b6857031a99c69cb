"""The config of a run: a TOML file, or a bare table of readings, with `--set` on top."""

import glob
import re
import tomllib
from collections.abc import Generator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from pydantic import Field, StrictInt, model_validator

from ..agents.web.settings import HomeAssistantSettings, WebSettings
from ..files.inputs.disk import read_text
from ..files.inputs.settings import DataSettings
from ..files.inputs.synthetic import SyntheticSettings
from ..files.outputs.formats import OutputSettings
from ..model.errors import InputError
from ..model.schema import parse
from ..model.settings import ModelSettings
from ..transport.memory import Faults
from .deploy.settings import DeploySettings, LiveSettings
from .network import NetworkSettings
from .predict.grids import PredictSettings

VERSION = 1
_PATH_KEYS = (
    "data.readings",
    "data.sensors",
    "predict.points",
    "predict.mask",
    "predict.areas",
    "web.plan",
    "network.links",
)


class RunConfig(ModelSettings):
    version: StrictInt = VERSION
    data: DataSettings | None = None
    synthetic: SyntheticSettings | None = None
    network: NetworkSettings = Field(default_factory=NetworkSettings)
    faults: Faults = Field(default_factory=Faults)
    predict: PredictSettings = Field(default_factory=PredictSettings)
    output: OutputSettings = Field(default_factory=OutputSettings)
    live: LiveSettings = Field(default_factory=LiveSettings)
    deploy: DeploySettings = Field(default_factory=DeploySettings)
    web: WebSettings = Field(default_factory=WebSettings)
    home_assistant: HomeAssistantSettings | None = None
    plugins: dict[str, str] = Field(default_factory=dict[str, str])

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        if self.data is not None and self.synthetic is not None:
            raise ValueError("give [data] or [synthetic], not both.")
        if self.synthetic is not None and self.synthetic.truth == "kernel" and self.predict.rasters:
            raise ValueError(
                'synthetic.truth = "kernel" is drawn for all sensors, and predict.rasters may skip some.'
            )
        if self.faults.any and self.network.transport != "memory":
            raise ValueError(
                '[faults] are injected by the simulator, so they need network.transport = "memory".'
            )
        return self

    def input_files(self) -> list[str]:
        """The names of the tables and rasters that a run reads. They may be globs."""
        data, links = self.data, self.network.links
        named = [*(data.readings if data else ()), data and data.sensors, *self.predict.files(), links]
        return [name for name in named if isinstance(name, str) and name]

    def model(self) -> ModelSettings:
        """The part that agents must agree on."""
        return ModelSettings(**{key: getattr(self, key) for key in ModelSettings.model_fields})


@dataclass(frozen=True)
class Config:
    settings: RunConfig
    base: Path  # that relative paths start from
    source: str  # for messages
    held: Mapping[str, Any] = field(default_factory=dict[str, Any])  # tables and shapes that stand for files

    def path(self, name: str) -> Path:
        return self.base / (Path(name).expanduser() if name.startswith("~/") else name)

    @contextmanager
    def blamed(self) -> Generator[None, None, None]:
        """Errors of input raised inside come to name this config."""
        try:
            yield
        except InputError as error:
            raise type(error)(f"{self.source}: {error}") from None


def load_config(path: Path | Sequence[Path], overrides: Sequence[str] = ()) -> Config:
    """`path` is a .toml file, or one or more tables of readings. Each override is "section.key=value"."""
    return make_config(*read_sources([path] if isinstance(path, Path) else path), overrides)


def read_sources(paths: Sequence[Path]) -> tuple[dict[str, Any], Path, str]:
    """The settings as given, the folder that their paths start from, and their name."""
    if any(each.suffix.lower() == ".toml" for each in paths):
        if len(paths) > 1:
            raise InputError("give one config, or else only tables of readings.")
        given, base = _read_toml(paths[0]), paths[0].parent
    else:
        given, base = {"data": {"readings": [str(each) for each in paths]}}, Path()
    return given, base, str(paths[0])


def make_config(given: dict[str, Any], base: Path, source: str, overrides: Sequence[str] = ()) -> Config:
    for override in overrides:
        _apply(given, override, base)
    version = given.get("version", VERSION)
    if type(version) is int and version != VERSION:
        raise InputError(
            f"{source}: version: this fieldmesh reads configs of version {VERSION}, not {version}."
        )
    return Config(parse(RunConfig, given, source), base, source)


def _read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        # Quoted with escapes, the line shows a pasted no-break space or curly quote.
        place = re.search(r"at line (\d+)", str(error))
        line = ": " + ascii(text.split("\n")[int(place[1]) - 1][:100]) if place else ""
        raise InputError(f"{path}: not valid TOML: {error}{line}.") from None
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: it is nested too deeply.") from None


def _apply(given: dict[str, Any], override: str, base: Path) -> None:
    key, equals, text = (part.strip() for part in override.partition("="))
    *sections, name = key.split(".")
    if not equals or not all((*sections, name)):
        raise InputError(f'--set {override}: write it as section.key=value, such as "kernel.support=500".')
    for section in sections:
        given = given.setdefault(section, {})
        if not isinstance(given, dict):  # pyright: ignore[reportUnnecessaryIsInstance]
            raise InputError(f'--set {override}: "{section}" is not a section.')
    given[name] = value = _value(text)
    # A shell completes paths from the current folder, so one that exists only there is taken from there.
    if (
        (key in _PATH_KEYS or sections == ["predict", "rasters"])
        and isinstance(value, str)
        and glob.glob(value)
        and not glob.glob(value, root_dir=base)
    ):
        given[name] = str(Path(value).absolute())


def values_of(text: str) -> list[object]:
    """Values with commas between, each as `--set` takes it."""
    whole = _value(f"[{text}]")
    return whole if isinstance(whole, list) else [_value(part.strip()) for part in text.split(",")]


def _value(text: str) -> object:
    try:
        parsed = tomllib.loads(f"value = {text}")
    except (tomllib.TOMLDecodeError, RecursionError):
        return text
    return parsed["value"] if len(parsed) == 1 else text
