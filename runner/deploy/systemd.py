"""The systemd unit of one node."""

import shutil
import sys
from pathlib import Path, PurePath

_UNIT = """\
[Unit]
Description=fieldmesh agent {name}
Wants=network-online.target
After=network-online.target time-sync.target
StartLimitIntervalSec=0

[Service]
User={user}
ExecStart={command} agent {config}
Restart=on-failure
RestartSec=5
# Status 2 is bad input, which no restart mends.
RestartPreventExitStatus=2
NoNewPrivileges=yes
ProtectSystem=strict
ReadWritePaths={folder}
UMask=0077

[Install]
WantedBy=multi-user.target
"""


def unit(name: str, config: PurePath, user: str, command: str | None) -> str:
    words = [command] if command else _this_program()
    return _UNIT.format(
        name=name,
        user=user,
        command=" ".join(map(_quoted, words)),
        config=_quoted(str(config)).replace("$", "$$"),
        folder=_quoted(str(config.parent)),
    )


def _this_program() -> list[str]:
    script = shutil.which("fieldmesh", path=Path(sys.executable).parent)
    return [script] if script else [sys.executable, "-m", "fieldmesh.runner.cli"]


def _quoted(word: str) -> str:
    escaped = word.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%")
    return f'"{escaped}"' if any(mark in word for mark in " \"'\\") else escaped
