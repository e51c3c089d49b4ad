"""`fcplab web` in Chromium, on a lab of real daemons."""

import contextlib
import copy
import re
import signal
import subprocess

import pytest
from playwright.sync_api import expect

from fcprouterd.lab import Lab
from fcprouterd.netmap.network import LinkSpec, Network, RouterSpec
from tests.lab.web.conftest import choose, click_link, hops, router
from tests.labs import FCPLAB, fcplab, restore, running
from tests.support import until

pytestmark = [pytest.mark.root, pytest.mark.needs("chromium", "chromium")]

PLACES = {"west": (0, 0), "north": (5, 3), "south": (5, -3), "east": (10, 0)}
DIAMOND = Network(
    "diamond",
    {name: RouterSpec(position=place) for name, place in PLACES.items()},
    [
        LinkSpec(("west", "north"), 1),
        LinkSpec(("north", "east"), 1),
        LinkSpec(("north", "south"), 2),
        LinkSpec(("west", "south"), 2),
        LinkSpec(("south", "east"), 2),
    ],
)
USUAL = ["west", "north", "east"]


@contextlib.contextmanager
def web(lab):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*FCPLAB, "--lab", lab.name, "web"], text=True, **pipes) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.send_signal(signal.SIGINT)
        remarks = process.communicate(timeout=60)[1].splitlines()
    assert (process.returncode, remarks[1:]) == (0, [])


@pytest.fixture(scope="module")
def lab():
    with running(DIAMOND) as lab:
        yield lab


@pytest.fixture(scope="module")
def address(lab):
    with web(lab) as address:
        yield address


@pytest.fixture
def view(page, lab, address):
    restore(lab)
    page.goto(address)
    expect(hops(page)).to_have_text(USUAL)
    return page


def states(lab):
    return {tuple(link["ends"]): link["state"] for link in lab.show()["links"] if link["state"] != "up"}


def counted(view, what):
    digits = re.sub(r"\D", "", view.locator({"sent": "#loss-of", "lost": "#loss-now"}[what]).inner_text())
    return int(digits or 0)


@pytest.mark.parametrize(("action", "state"), [("Cut", "down"), ("Blackhole", "blackhole")])
def test_a_click_breaks_a_link_and_the_probe_carries_it(lab, view, action, state):
    until(lambda: counted(view, "sent"))
    click_link(view, "north", "east")
    choose(view, action)
    expect(hops(view)).to_have_text(["west", "north", "south", "east"])
    expect(view.locator("#carried li")).to_have_text(["north – east"])
    assert states(lab) == {("north", "east"): state}

    click_link(view, "north", "east")
    choose(view, "Repair")
    expect(hops(view)).to_have_text(USUAL)
    assert states(lab) == {}
    sent = counted(view, "sent")
    until(lambda: counted(view, "sent") >= sent + 50)
    expect(view.locator("#delay-now")).to_have_text(re.compile(r"\d ms"))
    assert view.locator("#delay-chart .line").count() == 1


def test_traffic_goes_round_a_lasting_cut_and_its_sender_says_why(lab, view):
    lab.link_down("north", "east")
    expect(view.locator("#notices b")).to_have_text(["to east"])
    expect(view.locator("#notices .suspects .tag")).to_have_text(["north – east"])
    view.get_by_role("button", name="Traffic now").click()
    expect(hops(view)).to_have_text(["west", "south", "east"])
    view.get_by_role("button", name="A fresh packet").click()
    expect(hops(view)).to_have_text(["west", "north", "south", "east"])
    lab.link_up("north", "east")
    expect(view.locator("#notices")).to_have_text("None")


def test_a_router_shows_its_status_and_its_crash_shows_as_loss(lab, view):
    def east():
        return next(found for found in lab.show()["routers"] if found["name"] == "east")

    router(view, "east").click()
    expect(view.locator("#status")).to_contain_text(east()["address"])
    expect(view.locator("#status td:first-child")).to_have_text(["north", "south"])
    choose(view, "Crash")
    expect(view.locator("#status")).to_contain_text("not running")
    expect(view.locator("#verdict")).to_have_text("no path")
    expect(view.locator("#loss-chart .bar").first).to_be_visible()
    assert east()["state"] == "stopped" and counted(view, "lost") > 0

    router(view, "east").click()
    choose(view, "Start")
    expect(hops(view)).to_have_text(USUAL)
    expect(view.locator("#delay-now")).to_have_text(re.compile(r"\d ms"))


def test_faults_made_elsewhere_are_shown_and_repaired(lab, view):
    view.get_by_label("Probe to").select_option("south")
    expect(hops(view)).to_have_text(["west", "south"])
    lab.link_down("west", "south")
    expect(hops(view)).to_have_text(["west", "north", "south"])
    lab.router_kill("west")
    expect(view.locator("#routers-up")).to_have_text("3 of 4 routers up")
    expect(view.locator("#links-up")).to_have_text("3 of 5 links up")
    expect(view.locator("#verdict")).to_have_text("the sender is down")
    view.get_by_role("button", name="Repair all").click()
    expect(hops(view)).to_have_text(["west", "south"])
    assert states(lab) == {}


def test_graph_draws_the_running_lab(lab):
    drawn = fcplab("graph", "--format", "dot", lab=lab)
    assert '"north" -- "east"' in drawn.stdout


def test_the_view_follows_a_new_map_and_the_end_of_its_lab(page):
    pair = Network("pair", {"a": RouterSpec(), "b": RouterSpec()}, [LinkSpec(("a", "b"))])
    with Lab(pair) as lab, web(lab) as address:
        page.goto(address)
        expect(hops(page)).to_have_count(2)
        larger = copy.deepcopy(pair)
        larger.routers["c"] = RouterSpec()
        larger.links.append(LinkSpec(("b", "c")))
        lab.apply(larger)
        router(page, "c").click()
        choose(page, "Probe to")
        expect(hops(page).last).to_have_text("c")
        lab.down()
        expect(page.locator("#trouble")).to_contain_text(lab.name)


def test_without_a_lab():
    refused = fcplab("--lab", "never-started", "web", status=1)
    assert (refused.stdout, refused.stderr.count("\n")) == ("", 1)
    assert "never-started" in refused.stderr
