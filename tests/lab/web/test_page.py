"""The page in Chromium, on stand-ins: at 315 routers, and with names that look like markup."""

import itertools

import pytest
from playwright.sync_api import expect

from fcprouterd.netmap.network import LinkSpec, Network, RouterSpec
from fcprouterd.topology import load
from tests.lab.web.conftest import choose, click_link, hops, router, served
from tests.lab.web.standin import StandIn
from tests.support import public_data, until

pytestmark = pytest.mark.needs("chromium", "chromium")


def labels(page):
    """The box of each name on the screen."""
    return page.evaluate("""() => Object.fromEntries(
        [...document.querySelectorAll('#labels text:not([display])')]
        .map((text) => [text.textContent, text.getBoundingClientRect().toJSON()]))""")


def overlap(a, b):
    across = min(a["right"], b["right"]) - max(a["left"], b["left"])
    return min(across, min(a["bottom"], b["bottom"]) - max(a["top"], b["top"])) > 1


def test_sprint_stays_readable_and_clickable(page):
    lab = StandIn(load(public_data("rocketfuel/1239"), note=print))
    with served(lab) as address:
        page.goto(address)
        path = until(lambda: hops(page).all_inner_texts())
        expect(page.locator(".router.on-path")).to_have_count(len(path))
        assert (page.locator(".router").count(), page.locator(".link").count()) == (315, 972)
        shown = labels(page)
        assert {path[0], path[-1]} <= set(shown) and len(shown) > 30
        assert not any(overlap(a, b) for a, b in itertools.combinations(shown.values(), 2))
        assert min(box["height"] for box in shown.values()) >= 11

        # This one crosses the thick of the other links.
        ends = "seattle-4059", "chicago-4104"
        assert ends in itertools.pairwise(path)
        click_link(page, *ends, along=0.25)
        choose(page, "Cut")
        expect(page.locator("#carried .tag")).to_have_count(1)
        assert [set(link[:2]) for link in lab.states] == [set(ends)]

        hidden = next(name for name in lab.network.routers if name not in labels(page))
        page.get_by_label("Find a router").fill(hidden)
        page.keyboard.press("Enter")
        until(lambda: hidden in labels(page))


def test_the_mouse_pans_and_zooms_and_the_keyboard_cuts(page):
    def across(name):
        return router(page, name).bounding_box()["x"]

    lab = StandIn(load("topozoo/Abilene"))
    with served(lab) as address:
        page.goto(address)
        expect(page.locator(".router.end")).to_have_count(2)
        start, width = across("denver"), across("chicago") - across("denver")
        router(page, "denver").hover()
        page.mouse.down()
        page.mouse.move(start + 200, 300)
        page.mouse.up()
        until(lambda: across("denver") > start + 150)
        expect(page.locator("#menu")).to_be_hidden()  # the end of a drag is no click
        page.mouse.wheel(0, -300)
        until(lambda: across("chicago") - across("denver") > 1.2 * width)
        page.get_by_label("Show everything").click()
        until(lambda: abs(across("denver") - start) < 1)

        page.get_by_label("link seattle – denver").press("Enter")
        page.keyboard.press("Enter")
        expect(hops(page).nth(1)).to_have_text("sunnyvale")
        assert lab.states == {("seattle", "denver", 0): "down"}


def test_a_probe_that_turns_back_is_drawn_in_order_at_any_width(page):
    lab = StandIn(load("topozoo/Abilene"))
    lab.link_down("denver", "kansas-city", 0)
    lab.link_down("sunnyvale", "denver", 0)
    with served(lab) as address:
        page.goto(address)
        expect(page.locator("#path .turned span")).to_have_text(["denver"])
        expect(page.locator("#hop-numbers text")).to_have_text(list("12345678"))
        expect(page.locator("#stubs path")).to_have_count(2)
        roomy = {str(link.cost) for link in lab.network.links if link.cost > 500}  # names come first
        assert roomy <= set(page.locator("#costs text").all_text_contents())
        for width in (768, 390):
            page.set_viewport_size({"width": width, "height": 844})
            until(lambda width=width: router(page, "new-york").bounding_box()["x"] < width - 20)
            assert page.evaluate("document.documentElement.scrollWidth") == width
            assert {"1", "2", "3"} <= set(page.locator("#hop-numbers text").all_text_contents())
            shown = labels(page)
            assert {"seattle", "denver", "new-york"} <= set(shown)
            assert not any(overlap(a, b) for a, b in itertools.combinations(shown.values(), 2))
            click_link(page, "los-angeles", "houston")
            menu = page.locator("#menu").bounding_box()
            assert 0 <= menu["x"] <= width - menu["width"]
            page.keyboard.press("Escape")


def test_names_stay_text(page):
    names = ["<img src=x onerror=alert(1)>", "__proto__", "a&amp;\"b'"]
    routers = {name: RouterSpec(label=f"<i>{name}") for name in names}
    lab = StandIn(Network("<i>net", routers, [LinkSpec(ends) for ends in itertools.combinations(names, 2)]))
    with served(lab) as address:
        page.goto(address)
        expect(page.locator("#title")).to_have_text("<i>net")
        expect(page.locator("#labels text")).to_have_text(names)
        router(page, names[0]).click()
        choose(page, "Probe from")
        page.get_by_label("Probe to").select_option(names[2])
        click_link(page, names[0], names[2])
        choose(page, "Blackhole")
        expect(hops(page)).to_have_text(names)
        expect(page.locator("#carried")).to_contain_text(names[0])
        held = {"egress": names[0], "policy": names[0], "state": "no_path", "suspects": [names[:2]]}
        lab.notices = [held | {"path": [], "age_s": 1.5, "held_packets": 3}] * 23
        expect(page.locator("#notices b").first).to_have_text(f"to {names[0]}")
        expect(page.locator("#notices li").last).to_contain_text("3 more")
        router(page, names[1]).click()
        choose(page, "Crash")
        expect(router(page, names[1])).to_have_attribute("data-state", "stopped")
        expect(page.locator("#status")).to_contain_text("<i>__proto__")
        assert page.locator("img, i:not(#legend i)").count() == 0
    expect(page.locator("#trouble")).to_contain_text("does not answer")
