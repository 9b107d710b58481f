"""How an installed open-p4studio is told to run one of our programs.

Flags and fields follow its run_switchd.sh, run_tofino_model.sh and bf_switchd/switch_config.c.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from distcache_core.errors import ConfigError
from distcache_core.fabric import Switch
from distcache_core.programs import source_of

HUGE_PAGES = 196
"""What run_switchd.sh reserves for one driver's DMA buffers."""

_PIPELINE = "pipe"
_FAMILIES = {"tofino1": "tofino", "tofino2": "tofino2"}
_MODEL_CHIP_TYPES = {"tofino1": "2", "tofino2": "5"}


def install_dir() -> Path:
    named = os.environ.get("SDE_INSTALL")
    if not named:
        raise ConfigError("SDE_INSTALL is not set. Point it at an installed open-p4studio.")
    return Path(named).absolute()


def program_dir(artefacts: Path, switch: Switch) -> Path:
    return artefacts / switch.chip / source_of(switch.role).stem


def program_files(switch: Switch, directory: Path) -> tuple[Path, Path, Path]:
    """The schema, context and binary that the compiler leaves in a program's directory."""
    pipeline = directory / _PIPELINE
    binary = pipeline / f"{_FAMILIES[switch.chip]}.bin"
    return directory / "bf-rt.json", pipeline / "context.json", binary


def conf(switch: Switch, directory: Path) -> dict[str, Any]:
    """The JSON conf file of the driver and the model, for a program at an absolute path."""
    schema, context, binary = map(str, program_files(switch, directory))
    chip: dict[str, Any] = {
        "id": "asic-0",
        "chip_family": _FAMILIES[switch.chip],
        "instance": 0,
        "pcie_sysfs_prefix": "/sys/devices/pci0000:00/0000:00:03.0/0000:05:00.0",
        "pcie_int_mode": 1,
        "sds_fw_path": "share/tofino_sds_fw/avago/firmware",
    }
    if switch.chip == "tofino2":
        chip["microp_fw_path"] = "share/microp_fw/microp/tof2/fw/"
    pipeline = {
        "p4_pipeline_name": _PIPELINE,
        "context": context,
        "config": binary,
        "pipe_scope": list(range(switch.pipes)),
    }
    program = {
        "program-name": source_of(switch.role).stem,
        "bfrt-config": schema,
        "p4_pipelines": [pipeline],
    }
    device = {"device-id": 0, "p4_programs": [program], "agent0": "lib/libpltfm_mgr.so"}
    return {"chip_list": [chip], "instance": 0, "p4_devices": [device]}


def port_map(switch: Switch) -> dict[str, Any]:
    """The JSON file that ties the model's ports to Linux interfaces."""
    ports = switch.ports.values()
    return {"PortToIf": [{"device_port": port.dev_port, "if": port.interface} for port in ports]}


def environment(install: Path) -> dict[str, str]:
    """The variables that the driver and the model need, on top of this process's."""
    libraries = [str(install / "lib"), os.environ.get("LD_LIBRARY_PATH"), "/usr/local/lib"]
    settings = install / "share" / "environment"
    for line in settings.read_text().splitlines() if settings.is_file() else ():
        if dependencies := line.partition("SDE_DEPENDENCIES=")[2]:
            libraries.insert(0, str((install / dependencies).resolve() / "lib"))
    return {
        "SDE_INSTALL": str(install),
        "PATH": f"{install / 'bin'}:{os.environ.get('PATH', os.defpath)}",
        "LD_LIBRARY_PATH": ":".join(filter(None, libraries)),
    }


def switchd_command(install: Path, switch: Switch, conf_file: Path) -> list[str]:
    """Runs the driver with no shell on its terminal, and its servers on localhost alone."""
    return [
        str(install / "bin" / "bf_switchd"),
        "--server-listen-local-only",
        *("--install-dir", str(install)),
        *("--conf-file", str(conf_file)),
        "--init-mode=cold",
        *("--status-port", "7777"),
        *("--bfrt-grpc-port", str(switch.bfrt_port)),
        "--background",
    ]


def model_command(
    install: Path, switch: Switch, conf_file: Path, ports_file: Path, log_dir: Path
) -> list[str]:
    return [
        str(install / "bin" / "tofino-model"),
        "--port-monitor",
        *("-d", "1"),
        *("-k", "1"),
        *("-f", str(ports_file)),
        *("--p4-target-config", str(conf_file)),
        *("--install-dir", str(install)),
        "--logs-disable",
        *("--chip-type", _MODEL_CHIP_TYPES[switch.chip]),
        *("--log-dir", str(log_dir)),
    ]
