"""The console in headless Chromium.

Each test leaves screenshots in its temporary folder. The README's picture is made with:

    ./dev test tests/services/console/test_browser.py -k picture --basetemp /tmp/shots
    cp /tmp/shots/test_the_picture0/console.png docs/guide/
"""

import io
import re
import shutil
from ipaddress import IPv4Address

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from support import consoles
from support.consoles import HOSTILE, UP_B
from vpm.services.console import Source, serve

LOOPBACK = "127.0.0.1", 0
PATIENCE_MS = 60_000
expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=[offline])


@pytest.fixture
def page(browser, tmp_path):
    """It fails if a script does, or if the page asks for anything that its policy forbids."""
    page, faults = browser.new_page(viewport={"width": 1280, "height": 800}), []
    page.set_default_timeout(PATIENCE_MS)
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: faults.append(dialog.message))
    page.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
    yield page
    page.context.close()
    assert faults == []


def worst(site):
    """The spike's words, and its worst path with its words, from the generator's log."""
    mesh = site.mesh
    then = mesh.during(site.ticks(8, 9)) & (mesh.exit == UP_B)
    paths = [then & (mesh.traffic.path == each) for each in np.unique(mesh.traffic.path[then])]
    path = max(paths, key=lambda each: mesh.lost[each].sum())
    ends = (IPv4Address(int(mesh.records[end][path][0]) & 0xFFFFFFFF) for end in ("src", "dst"))
    words = (f"lost {mesh.lost[each].sum():,} of {each.sum():,} packet" for each in (then, path))
    return next(words), " → ".join(f"{each}/24" for each in ends), next(words)


def assert_reported(page, download, folder, site):
    spike, path, figures = worst(site)
    assert re.fullmatch(r"vpm-1-6-\d{8}T\d{4}Z\.html", download.suggested_filename)
    download.save_as(folder / "report.html")
    page.goto((folder / "report.html").as_uri())
    expect(page.locator("h1")).to_have_text("cust → upB, through X")
    expect(page.locator("main")).to_contain_text(spike)
    expect(page.locator("main")).to_contain_text(f"{path} {figures}")


def test_clicks_lead_from_the_matrix_to_a_spike_to_its_path_and_to_the_report(
    page, router, console, tmp_path
):
    spike, path, figures = worst(router)
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(console)
    page.locator(".matrix .lost a").click()
    expect(page.locator("h1")).to_contain_text("cust → upB")

    bars = [each.bounding_box() for each in page.locator(".loss .bar").all()]
    bar = max(bars, key=lambda box: box["height"])
    page.mouse.click(bar["x"] + bar["width"] / 2, bar["y"] + bar["height"] / 2)
    expect(page.locator("#paths")).to_contain_text(spike)
    page.screenshot(path=tmp_path / "spike.png")

    page.locator("#paths tbody a").first.click()
    expect(page.locator("#path")).to_contain_text(f"{path} {figures}")
    expect(page.locator("#path")).to_be_in_viewport()
    page.goto(page.url.split("#")[0])
    expect(page.locator("#path")).to_contain_text(f"{path} {figures}")
    page.screenshot(path=tmp_path / "path.png", full_page=True)

    with page.expect_download() as saving:
        page.get_by_role("link", name="Report", exact=True).click()
    assert [each for each in asked if not each.startswith(console)] == []
    assert_reported(page, saving.value, tmp_path, router)
    page.screenshot(path=tmp_path / "report.png", full_page=True)


def focused(page, selector):
    return page.evaluate("selector => document.activeElement.matches(selector)", selector)


def tab_to(page, selector, key="Tab"):
    for _ in range(40):
        page.keyboard.press(key)
        if focused(page, selector):
            return
    pytest.fail(f"{key} does not reach {selector}")


def enter(page):
    with page.expect_navigation():
        page.keyboard.press("Enter")


def test_the_keyboard_goes_the_same_way(page, router, console, tmp_path):
    page.goto(console)
    tab_to(page, ".matrix a")
    page.keyboard.press("ArrowRight")
    assert focused(page, ".lost a")
    page.keyboard.press("Tab")
    assert not focused(page, ".matrix a")
    page.keyboard.press("Shift+Tab")
    enter(page)

    tab_to(page, ".loss a")
    expect(page.locator(".loss output")).to_contain_text(worst(router)[0].split()[1] + " lost")
    for key in "ArrowLeft", "ArrowRight":
        page.keyboard.press(key)
    page.screenshot(path=tmp_path / "keyboard.png")
    enter(page)
    tab_to(page, "#paths tbody a")
    enter(page)
    tab_to(page, "#report a", "Shift+Tab")
    with page.expect_download() as saving:
        page.keyboard.press("Enter")
    assert_reported(page, saving.value, tmp_path, router)


def test_it_refreshes_itself_and_keeps_the_focus_the_place_and_what_was_typed(
    page, router, tmp_path
):
    def wait():
        page.clock.fast_forward(6000)

    later = consoles.router(tmp_path, ticks=4, spike=(0.5,), at=1, missing=())
    sources = [Source(tmp_path / "none.db")]
    page.clock.install()
    with serve(LOOPBACK, lambda: sources[-1]) as address:
        page.goto(address)
        expect(page.locator("main")).to_contain_text("Nothing is recorded yet.")
        page.screenshot(path=tmp_path / "empty.png")
        sources.append(Source(router.source.ledger))
        wait()
        expect(page.locator("#now")).to_contain_text(f"lost {router.mesh.lost.sum():,} of")
        expect(page.get_by_role("link", name="Report", exact=True)).to_be_visible()

        page.get_by_label("From", exact=True).fill("yester")
        page.get_by_text("How to read this").click()
        page.locator(".matrix .lost a").focus()
        page.evaluate("scrollTo(0, 400)")
        top = page.locator(".matrix").bounding_box()["y"]
        sources.append(later.source)
        wait()
        expect(page.locator("#now")).to_contain_text(f"lost {later.mesh.lost.sum():,} of")
        assert focused(page, ".matrix .lost a")
        assert page.locator(".matrix").bounding_box()["y"] == pytest.approx(top, abs=1)
        expect(page.get_by_label("From", exact=True)).to_have_value("yester")
        expect(page.locator(".glossary")).to_be_visible()
    wait()
    expect(page.get_by_role("alert")).to_contain_text("these figures are old")
    page.screenshot(path=tmp_path / "stopped.png")


def test_a_peers_name_is_text_in_the_dark_too(page, disputed, tmp_path):
    page.emulate_media(color_scheme="dark")
    with serve(LOOPBACK, disputed.source) as address:
        page.goto(address)
        page.screenshot(path=tmp_path / "disputed.png", full_page=True)
        page.locator("#now a").first.click()
        expect(page.locator("h2").first).to_contain_text(f"The link from X to {HOSTILE}")
        expect(page.locator("img")).to_have_count(0)
        expect(page.locator("body")).to_have_css("background-color", "rgb(13, 17, 23)")
        with page.expect_download() as saving:
            page.get_by_role("link", name="Download the evidence").click()
        assert saving.value.path().read_bytes() == b"signed batches"
        page.screenshot(path=tmp_path / "disputes.png", full_page=True)


def test_a_period_can_be_typed_and_a_bad_one_mended(page, console, tmp_path):
    page.goto(f"{console}traffic?of=1-6")
    page.get_by_label("From", exact=True).fill("01/02/2030")
    enter(page)
    expect(page.locator("#notice")).to_contain_text("either way round")
    page.screenshot(path=tmp_path / "refused.png")
    page.get_by_label("From", exact=True).fill("2 hours ago")
    enter(page)
    expect(page.locator("h1")).to_contain_text("cust → upB")
    expect(page.locator("#period")).to_contain_text("2 h")


def test_the_picture(page, tmp_path):
    spike = 0.002, 0.01, 0.03, 0.05, 0.04, 0.015, 0.004
    site = consoles.router(tmp_path, ticks=30, spike=spike, at=19, missing=())
    with serve(LOOPBACK, Source(site.source.ledger)) as address:
        page.goto(address)
        expect(page.locator(".verdict")).to_contain_text(f"lost {site.mesh.lost.sum():,} of")
        panel = page.locator("#domain-1").bounding_box()
        top = {"x": 0, "y": 0, "width": 1280, "height": panel["y"] + panel["height"] + 10}
        picture = Image.open(io.BytesIO(page.screenshot(clip=top, full_page=True)))
    picture.convert("RGB").quantize(dither=Image.Dither.NONE).save(tmp_path / "console.png")
