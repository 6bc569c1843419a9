import shutil
from dataclasses import replace

import pytest
from playwright.sync_api import expect, sync_playwright
from sounds import RATE, TUNE, play

import jaxtrans

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
HOSTILE = "</script><img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def result():
    found = jaxtrans.transcribe(play(TUNE), RATE)
    doubtful = replace(
        found.notes[0], confidence=0.3, instrument=HOSTILE, bends=((0, 0), (0.1, 80))
    )
    return replace(found, notes=[doubtful, *found.notes[1:]], title=HOSTILE, pedal=[(0.5, 1)])


def test_a_notebook_gets_the_page_with_names_as_text(result):
    shown = result._repr_html_()
    assert shown.startswith("<iframe") and "&quot;mp3&quot;" in shown
    assert "<img" not in shown and "&lt;img" not in shown


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium on the PATH")
def test_the_page_works_in_a_browser(result, tmp_path):
    result.save(tmp_path / "take.html")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page()
        faults = []
        requests = []
        page.on("pageerror", faults.append)
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "take.html").as_uri())
        expect(page.locator("#parts")).to_have_text(HOSTILE + "pedal")
        expect(page).to_have_title(HOSTILE)
        page.locator("#least").fill("0.5")
        expect(page.locator("#count")).to_contain_text("5 of 6")
        whole = page.locator("#view").screenshot()
        page.click("#in")
        assert page.locator("#view").screenshot() != whole
        for button in ("#original", "#resynthesis"):
            before = page.text_content("#clock")
            page.click(button)
            expect(page.locator("#clock")).not_to_have_text(before)
            page.click(button)
            expect(page.locator(button)).to_have_attribute("aria-pressed", "false")
    assert not faults
    assert [url for url in requests if not url.startswith("data:")] == [
        (tmp_path / "take.html").as_uri()
    ]
