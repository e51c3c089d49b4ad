"""Markers and settings for the whole suite."""

import gc
import os
import shutil
import signal
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, settings

from fcprouterd.netmap.errors import FcpError
from fcprouterd.sim import network
from tests.support import CompiledRouter

# A shell starts a background job with Ctrl-C ignored, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "quick",
    max_examples=60,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=2000, derandomize=False)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


def missing(what):
    """Skip, except where everything was meant to be installed."""
    if os.environ.get("FCP_TEST_NO_SKIPS"):
        pytest.fail(what, pytrace=False)
    pytest.skip(what)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("root") and (os.geteuid() != 0 or not os.path.exists("/dev/net/tun")):
        missing("needs root and /dev/net/tun")
    for mark in item.iter_markers("needs"):
        program, package = mark.args
        if not shutil.which(program, path=os.environ["PATH"] + ":/usr/sbin:/sbin"):
            missing(f"needs the package {package}")


def pytest_collection_modifyitems(items):
    """Files with real daemons go first, so that the run does not end with one of them waiting alone."""
    waiting = {item.path for item in items if item.get_closest_marker("root")}
    items.sort(key=lambda item: item.path not in waiting)


def pytest_collection_finish():
    """Or each full collection of garbage would walk through every library that any test imports."""
    gc.freeze()


@pytest.fixture(scope="module")
def compiled():
    """Routers on the virtual clock use the extension, which is three times as fast, if it is built.

    tests/native holds the two paths to the same output. FCP_TEST_PYTHON_PATH=1 keeps to Python.
    """
    with pytest.MonkeyPatch.context() as patch:
        if not os.environ.get("FCP_TEST_PYTHON_PATH"):
            with suppress(FcpError):
                CompiledRouter.parts()
                patch.setattr(network, "Router", CompiledRouter)
        yield
