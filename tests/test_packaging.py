"""What the ways to install have in common. tests/engines runs them."""

import re
import tomllib

import grimp

from tests.support import ROOT

DISTRIBUTIONS = {"yaml": "pyyaml", "ruamel": "ruamel.yaml", "prometheus_client": "prometheus-client"}


def test_a_routers_requirements_are_those_that_its_commands_import():
    graph = grimp.build_graph("fcprouterd", "coordinator", include_external_packages=True, cache_dir=None)
    imported = {
        DISTRIBUTIONS.get(top := module.partition(".")[0], top)
        for package in ("fcprouterd.daemon", "fcprouterd.ctl", "coordinator")
        for module in graph.find_upstream_modules(package, as_package=True)
    }
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    listed = re.findall(r"^\w.*", (ROOT / "deploy/router-requirements.txt").read_text(), re.M)
    assert listed == [line for line in declared if re.match(r"[\w.-]+", line)[0] in imported]
