import pytest

from tests.engines.fleet import Fleet

NEEDS = {
    "dockerd": "docker.io",
    "docker-compose": "docker-compose",
    "dpkg-scanpackages": "dpkg-dev",
    "ip": "iproute2",
    "mmdebstrap": "mmdebstrap",
    "nft": "nftables",
    "ssh": "openssh-client",
    "systemd-nspawn": "systemd-container",
}


def pytest_itemcollected(item):
    item.add_marker(pytest.mark.root)
    for program, package in NEEDS.items():
        item.add_marker(pytest.mark.needs(program, package))


@pytest.fixture
def fleet():
    with Fleet() as fleet:
        yield fleet
