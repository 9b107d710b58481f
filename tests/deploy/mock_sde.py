"""Stand-ins for an installed SDE, a Tofino's PCI entry and `make tofino`'s output."""

import json
import subprocess

from distcache_core import sde


def shell_commands(place, version="9.13.4"):
    return (
        f"mkdir -p {place}/bin {place}/share {place}/lib/modules && cd {place} && "
        f"printf {version} >share/VERSION && install -m 755 /dev/null bin/bf_switchd && "
        "touch lib/libpltfm_mgr.so lib/modules/bf_kdrv.ko"
    )


def install(place, version="9.13.4"):
    subprocess.run(shell_commands(place, version), shell=True, check=True)
    return place


def plug_in(root, vendor, device):
    (entry := root / "sys/bus/pci/devices/0000:05:00.0").mkdir(parents=True)
    (entry / "vendor").write_text(f"{vendor:#06x}\n")
    (entry / "device").write_text(f"{device:#06x}\n")


def compile_for(switch, artefacts, pipelines=(0,), **context):
    directory = sde.program_dir(artefacts, switch)
    schema, context_file, binary = sde.program_files(switch, directory)
    binary.parent.mkdir(parents=True, exist_ok=True)
    context = {"target": "tofino", "compiler_version": "1.2.5 (abc)", "run_id": "1"} | context
    schema.write_text("{}")
    context_file.write_text(json.dumps(context))
    binary.write_text(f"run {context['run_id']}")
    programs = [{"pipes": [{"pipe_id": pipe} for pipe in pipelines]}]
    (directory / "manifest.json").write_text(json.dumps({"programs": programs}))
