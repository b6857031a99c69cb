"""The systemd units of a node and of the broker."""

import shutil
import sys
from pathlib import Path, PurePath

_UNIT = """\
[Unit]
Description=fieldmesh {what}
Wants=network-online.target
# This waits for the clock only if systemd-time-wait-sync.service or chrony-wait.service is enabled.
# Enable one on a host with no battery in its clock.
After=network-online.target time-sync.target
StartLimitIntervalSec=0

[Service]
User={user}
{start}
Restart=on-failure
RestartSec=5
NoNewPrivileges=yes
ProtectSystem=strict
ReadWritePaths={folder}
{temporary}
UMask=0077

[Install]
WantedBy=multi-user.target
"""


def name(folder: str) -> str:
    return f"fieldmesh-{folder}.service"


def unit(agent: str, config: PurePath, user: str, command: str | None) -> str:
    program = " ".join(map(_quoted, [command] if command else _this_program()))
    start = (
        f"ExecStart={program} agent {_argument(config)}\n"
        "# Status 2 is bad input, which no restart mends.\nRestartPreventExitStatus=2"
    )
    return _filled(f"agent {agent}", user, start, config.parent)


def broker_unit(config: PurePath, user: str) -> str:
    start = f"ExecStart=/usr/sbin/mosquitto -c {_argument(config)}\nExecReload=/bin/kill -HUP $MAINPID"
    return _filled("broker", user, start, config.parent)


def _filled(what: str, user: str, start: str, folder: PurePath) -> str:
    # ProtectSystem leaves no place for temporary files. A private /tmp would hide a folder that stands there.
    shared = any(folder.is_relative_to(path) for path in ("/tmp", "/var/tmp"))
    temporary = "ReadWritePaths=/tmp" if shared else "PrivateTmp=yes"
    return _UNIT.format(what=what, user=user, start=start, folder=_quoted(str(folder)), temporary=temporary)


def _argument(path: PurePath) -> str:
    return _quoted(str(path)).replace("$", "$$")


def _this_program() -> list[str]:
    script = shutil.which("fieldmesh", path=Path(sys.executable).parent)
    return [script] if script else [sys.executable, "-m", "fieldmesh.runner.cli"]


def _quoted(word: str) -> str:
    escaped = word.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%")
    return f'"{escaped}"' if any(mark in word for mark in " \"'\\") else escaped
