"""The files in cluster/ and infra/, against the schemas and parsers of the tools that read them."""

import json
import os
import re
import resource
import shlex
import subprocess
from importlib.resources import files
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import typer.main
import yaml
from support import tool

from fbdist.cli.main import app

ROOT = Path(__file__).parents[1]
SCRIPTS = [
    "cluster/slurm.sbatch",
    "cluster/host.sh",
    "infra/local-s3",
    "infra/trials/ceph.sh",
    "infra/trials/minio.sh",
    "infra/trials/slurm.sh",
]


def read(name):
    return yaml.safe_load((ROOT / name).read_text())


def assert_is_a_command(words):
    commands = typer.main.get_command(app).commands
    commands[words[0]].make_context(words[0], words[1:])


def test_the_cron_job_fits_the_kubernetes_schema():
    job = read("infra/nightly/cronjob.yaml")
    kubernetes_validate.validate(job, kubernetes_validate.latest_version(), strict=True)
    (container,) = job["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"]
    assert_is_a_command(container["command"][1:] + container["args"])


def test_the_ray_jobs_pods_fit_the_kubernetes_schema():
    job = read("cluster/rayjob.yaml")["spec"]
    for group in [job["rayClusterSpec"]["headGroupSpec"], *job["rayClusterSpec"]["workerGroupSpecs"]]:
        pod = {
            "apiVersion": "v1",
            "kind": "PodTemplate",
            "metadata": {"name": "x"},
            "template": group["template"],
        }
        kubernetes_validate.validate(pod, kubernetes_validate.latest_version(), strict=True)
    assert_is_a_command(shlex.split(job["entrypoint"])[1:])
    assert f"ray=={job['rayClusterSpec']['rayVersion']}\n" in (ROOT / "constraints.txt").read_text()


@pytest.mark.skipif("RAYJOB_CRD" not in os.environ, reason="set RAYJOB_CRD to KubeRay's ray.io_rayjobs.yaml")
def test_the_ray_job_fits_kuberays_own_definition():
    versions = yaml.safe_load(Path(os.environ["RAYJOB_CRD"]).read_text())["spec"]["versions"]
    (schema,) = (version["schema"]["openAPIV3Schema"] for version in versions if version["name"] == "v1")
    jsonschema.validate(read("cluster/rayjob.yaml"), schema)


@pytest.mark.parametrize(("script", "words"), [("host.sh", ["127.0.0.1"]), ("slurm.sbatch", ["run", "job"])])
def test_a_head_may_open_as_many_files_as_the_system_allows(tmp_path, script, words):
    """With stand-ins for the programs, of which `ray` tells its limit and ends."""
    (tmp_path / "ray").write_text(f"#!/bin/bash\nulimit -Sn > {tmp_path}/limit\n")
    (tmp_path / "getent").write_text("#!/bin/bash\n")
    for name in ("ray", "getent"):
        (tmp_path / name).chmod(0o755)
    command = ["bash", "-c", 'ulimit -Sn 256; exec bash "$@"', "-", ROOT / "cluster" / script, *words]
    subprocess.run(command, env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}, timeout=60)
    assert int((tmp_path / "limit").read_text()) == resource.getrlimit(resource.RLIMIT_NOFILE)[1]


def test_the_autoscaler_file_fits_rays_schema_and_ec2s():
    import botocore.session
    from botocore.validate import validate_parameters

    config = read("cluster/aws-spot.yaml")
    jsonschema.validate(config, json.loads((files("ray") / "autoscaler/ray-schema.json").read_text()))
    request = botocore.session.Session().get_service_model("ec2").operation_model("RunInstances").input_shape
    for kind in config["available_node_types"].values():
        validate_parameters(kind["node_config"] | {"MinCount": 1, "MaxCount": 1}, request)


@pytest.mark.parametrize("name", ["fbdist-sweep.service", "scrontab"])
def test_the_schedules_call_real_commands(name):
    (command,) = re.findall(r" (sweep \S+inbox [^'\n]*)", (ROOT / "infra/nightly" / name).read_text())
    assert_is_a_command(shlex.split(command))


@pytest.mark.parametrize("name", SCRIPTS)
def test_the_scripts_parse(name):
    tool("bash", "-n", ROOT / name)
