"""The deployment files are valid, and name only what the product has."""

import json
import os
import re
import shlex
import shutil
import subprocess
import tomllib
from dataclasses import fields
from pathlib import Path

import kubernetes_validate
import pytest
import typer.main
import yaml

from pipeline.cli import app
from pipeline.connectors.delivery import metrics as delivery_metrics
from pipeline.runtime.worker import metrics as worker_metrics
from pipeline.settings.declared import Settings
from pipeline.settings.loading import load_settings

ROOT = Path(__file__).parents[2]
DEPLOY, COMPOSE, PAGE = (
    ROOT / "deploy",
    ROOT / "docker-compose.yml",
    ROOT / "docs/reference/operations.md",
)
RULES, GRAFANA = DEPLOY / "prometheus/rules.yml", DEPLOY / "grafana/dashboard.json"
TEXT = "\n".join(p.read_text("utf-8") for p in [COMPOSE, PAGE, *DEPLOY.rglob("*")] if p.is_file())
SERVICES = yaml.safe_load(COMPOSE.read_text())["services"]
OBJECTS = [o for p in DEPLOY.glob("kubernetes/*") for o in yaml.safe_load_all(p.read_text("utf-8"))]
ALARMS = [rule["alert"] for rule in yaml.safe_load(RULES.read_text())["groups"][0]["rules"]]


def of_kind(kind):
    return [one for one in OBJECTS if one["kind"] == kind]


def run(*command):
    if named := os.environ.get(f"HAWKES_TEST_{command[0].upper()}"):
        command = (named, *command[1:])
    elif not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    env = {name: value for name, value in os.environ.items() if not name.startswith("HAWKES_")}
    result = subprocess.run(command, capture_output=True, text=True, env=env)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def command_lines():
    pods = [one["spec"]["template"]["spec"] for one in of_kind("Deployment")]
    commands = (one.get("command", []) for one in SERVICES.values())
    lists = [[one] if isinstance(one, str) else one for one in commands]
    lists += [pod["containers"][0]["args"] for pod in pods]
    lists += map(json.loads, re.findall(r"^CMD (.*)", TEXT, re.MULTILINE))
    text = "\n".join(map(" ".join, lists))
    lines = re.findall(r"(?<![\w/])hawkes ([a-z][^|>\n]*)", text)
    return sorted({*lines, *re.findall(r"(?:^|`)hawkes ([a-z][^`#\n]*)", TEXT, re.MULTILINE)})


@pytest.mark.parametrize("line", command_lines())
def test_the_command_and_its_flags_exist(line):
    command, words = typer.main.get_command(app), shlex.split(line.partition(">")[0])
    while hasattr(command, "commands"):
        command = command.commands[words.pop(0)]
    command.make_context("hawkes", words)  # Parses, and runs nothing.


def test_every_variable_is_a_setting_and_its_value_is_accepted(monkeypatch, tmp_path):
    known = {f"HAWKES_{setting.name.upper()}" for setting in fields(Settings)}
    assert {"HAWKES_KAFKA"} < set(re.findall(r"HAWKES_[A-Z_]+", TEXT)) <= known
    monkeypatch.chdir(tmp_path)
    ours = [one["environment"] for one in SERVICES.values() if "build" in one]
    for variables in [*ours, of_kind("ConfigMap")[0]["data"]]:
        for name, value in variables.items():
            monkeypatch.setenv(name, re.sub(r"\$\{\w+:-(.*)\}", r"\1", value))
        settings = load_settings({})
        assert (settings.host, settings.metrics_port) == ("0.0.0.0", 8000)


def test_every_metric_exists_and_is_documented():
    endings = {"counter": ["_total"], "gauge": [""], "histogram": ["", "_bucket", "_count"]}
    families = [*worker_metrics.REGISTRY.collect(), *delivery_metrics.REGISTRY.collect()]
    ours = [family for family in families if family.name.startswith("hawkes_")]
    known = {family.name + ending for family in ours for ending in endings[family.type]}
    assert set(re.findall(r"\bhawkes_(?!core|stream)[a-z_]+", TEXT)) <= known
    page = PAGE.read_text("utf-8")
    assert not [f.name for f in ours if f"`{f.name}{endings[f.type][0]}`" not in page]
    assert re.findall(r"^\| `(Hawkes\w+)`", page, re.MULTILINE) == ALARMS


def test_compose_is_valid_pinned_and_on_loopback():
    profiles = [
        f"--profile={name}" for one in SERVICES.values() for name in one.get("profiles", [])
    ]
    services = yaml.safe_load(run("docker-compose", "-f", COMPOSE, *profiles, "config"))["services"]
    assert services.keys() == SERVICES.keys()
    for one in SERVICES.values():
        assert "build" in one or re.search(r":\d+\.\d+\.\d+", one["image"])
        assert all(port.startswith("127.0.0.1:") for port in one.get("ports", []))
    assert not {"ports", "container_name"} & services["worker"].keys()


def test_the_dashboards_history_is_on_a_volume_that_outlives_it():
    def folder(words):
        return words[words.index("--data") + 1]

    name, mounted = SERVICES["dashboard"]["volumes"][0].split(":")
    assert mounted == folder(SERVICES["dashboard"]["command"])
    assert name in yaml.safe_load(COMPOSE.read_text())["volumes"]
    (spec,) = (d["spec"] for d in of_kind("Deployment") if "dashboard" in d["metadata"]["name"])
    pod = spec["template"]["spec"]
    mounts = {one["mountPath"]: one["name"] for one in pod["containers"][0]["volumeMounts"]}
    volume = {v["name"]: v for v in pod["volumes"]}[mounts[folder(pod["containers"][0]["args"])]]
    claims = [one["metadata"]["name"] for one in of_kind("PersistentVolumeClaim")]
    assert volume["persistentVolumeClaim"]["claimName"] in claims
    assert spec["strategy"] == {"type": "Recreate"}


def test_the_manifests_fit_the_kubernetes_schemas():
    for one in OBJECTS:
        if one["kind"] not in ("Kustomization", "ScaledObject"):  # Not Kubernetes' own.
            kubernetes_validate.validate(one, "1.34", strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(of_kind("Service")[0] | {"spec": {"port": 1}}, "1.34", True)


def test_the_manifests_agree_with_each_other_and_with_the_release():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert set(re.findall(r"(?:hawkes-stream:|newTag: )([\d.]+)", TEXT)) == {version}
    assert all(
        (DEPLOY / "kubernetes" / f).exists() for f in of_kind("Kustomization")[0]["resources"]
    )
    settings, scaling = of_kind("ConfigMap")[0]["data"], of_kind("ScaledObject")[0]["spec"]
    trigger, prefix = scaling["triggers"][0]["metadata"], settings["HAWKES_PREFIX"]
    assert trigger["bootstrapServers"] == settings["HAWKES_KAFKA"]
    assert (trigger["consumerGroup"], trigger["topic"]) == (prefix, f"{prefix}.events")
    assert scaling["maxReplicaCount"] == int(settings["HAWKES_PARTITIONS"])
    names = [one["metadata"]["name"] for one in of_kind("Deployment")]
    assert scaling["scaleTargetRef"]["name"] in names


def test_the_build_context_holds_what_the_dockerfile_copies():
    allowed = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    copied = " ".join(re.findall(r"^COPY (?!--from)(.*) \S+$", TEXT, re.MULTILINE)).split()
    assert sorted(copied) == sorted(allowed)
    assert all((ROOT / name).exists() for name in copied)


def test_the_grafana_queries_are_promql(tmp_path):
    panels = json.loads(GRAFANA.read_text())["panels"]
    queries = [t["expr"].replace("$__rate_interval", "1m") for p in panels for t in p["targets"]]
    rules = [{"record": f"query{n}", "expr": query} for n, query in enumerate(queries)]
    (path := tmp_path / "rules.yml").write_text(
        yaml.dump({"groups": [{"name": "g", "rules": rules}]})
    )
    assert f"{len(queries)} rules found" in run("promtool", "check", "rules", path)


def test_each_alarm_fires_on_its_own_fault_and_none_on_a_sound_system(tmp_path):
    sent = 'deliveries_total{receiver="r",outcome="refused"}'
    sound = {  # A start and a step for each minute.
        "events_total": "0+1000",
        "healthy": "1+0",
        'quiet{part="feed"}': "0+0",
        "problems": "0+0",
        "lag_messages": "9000000-1000",
        "stage_lag_messages": "90000-100",
        "stalled_partitions": "0+0",
        "watermark_delay_seconds": "31+0",
        "dead_letters_total": "5+0",
        "late_events_total": "0+10",
        "forecasts_covered_total": "0+80",
        "forecast_error_count": "0+100",
        sent: "5+0",
        "delivery_blocked_seconds": "20+0",
        "delivery_gaps_total": "1+0",
    }
    faults = {
        None: {},
        "HawkesNoWorkers": {"events_total": None},
        "HawkesStuck": {"healthy": "0+0"},
        "HawkesQuiet": {'quiet{part="feed"}': "1+0", "problems": "1+0"},
        "HawkesWarning": {"problems": "1+0"},
        "HawkesFallingBehind": {"lag_messages": "0+10000"},
        "HawkesAlertsBehind": {"stage_lag_messages": "0+100"},
        "HawkesPartitionPassedOver": {"stalled_partitions": "1+0"},
        "HawkesNoEvents": {"events_total": "5+0", "late_events_total": "0+0"},
        "HawkesTimeBehind": {"watermark_delay_seconds": "0+60"},
        "HawkesDeadLetters": {"dead_letters_total": "0+1"},
        "HawkesLateEvents": {"late_events_total": "0+100"},
        "HawkesIntervalsMiss": {"forecasts_covered_total": "0+50"},
        "HawkesNoNotifier": {sent: None},
        "HawkesReceiverDown": {"delivery_blocked_seconds": "0+60"},
        "HawkesAlertsRefused": {sent: "0+1"},
        "HawkesAlertsMissed": {"delivery_gaps_total": "0+1"},
    }
    assert list(faults) == [None, *ALARMS]
    firing = 'count by (alertname) (ALERTS{alertstate="firing"})'
    cases = []
    for alarm, fault in faults.items():
        series = [
            {"series": f"hawkes_{name}", "values": f"{values}x80"}
            for name, values in (sound | fault).items()
            if values
        ]
        wanted = [{"labels": f'{{alertname="{alarm}"}}', "value": 1}] if alarm else []
        check = {"expr": firing, "eval_time": "75m", "exp_samples": wanted}
        cases.append({"interval": "1m", "input_series": series, "promql_expr_test": [check]})
    (path := tmp_path / "cases.yml").write_text(
        yaml.dump({"rule_files": [str(RULES)], "tests": cases})
    )
    assert "SUCCESS" in run("promtool", "test", "rules", path)
