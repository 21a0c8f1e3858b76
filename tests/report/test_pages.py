import os
import shutil
from html.parser import HTMLParser

import pytest

from dwireg_workflows.report import markup
from tests.support import QUICK, dwireg

HOSTILE = "<img src=x onerror=document.title='run'>&amp;"


def test_text_is_escaped_everywhere():
    class Tags(HTMLParser):
        def handle_starttag(self, tag, attributes):
            assert "onerror" not in dict(attributes)

    parts = (
        markup.table([{HOSTILE: HOSTILE}]),
        markup.prose(HOSTILE),
        markup.slider(HOSTILE, b"", b"", ('"' + HOSTILE, HOSTILE)),
    )
    page = markup.page(HOSTILE, [HOSTILE], [markup.section(HOSTILE, HOSTILE, *parts)])
    Tags().feed(page)
    assert page.count("&lt;img src=x") == 14


def test_the_pair_report_has_every_part(registered):
    page = (registered / "report.html").read_text()
    for heading in "Scores", "Colour FA", "Edges", "Deformation", "Fibre orientations", "Convergence", "Methods":
        assert f"<h2>{heading}</h2>" in page
    assert page.count("data:image/png") == 8


@pytest.mark.external
def test_in_a_browser(cohort, require, tmp_path):
    from selenium import webdriver
    from selenium.webdriver.support.wait import WebDriverWait

    data = shutil.copytree(cohort.root, tmp_path / "data")
    for path in list(data.glob("sub-03/dwi/*_dwi.*")):
        path.rename(path.with_name(path.name.replace("sub-03", HOSTILE)))
    next(data.glob("sub-04/dwi/*_dwi.nii.gz")).write_text(HOSTILE)
    dwireg(
        "template",
        *sorted(data.glob("*/dwi/*_dwi.nii.gz")),
        "-o",
        tmp_path / "out",
        "--config",
        QUICK,
        "--skip-failed",
        "--no-dwi",
    )
    options = webdriver.ChromeOptions()
    options.binary_location = require("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync"
    for flag in [*flags.split(), f"user-data-dir={tmp_path}/profile", *["no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(require("chromedriver"))) as browser:

        def column(number):
            return [cell.text for cell in browser.find_elements("css selector", f"tbody td:nth-child({number})")]

        browser.get((tmp_path / "out/report.html").as_uri())
        assert browser.title == "Study template" and HOSTILE in browser.find_element("tag name", "table").text
        assert browser.execute_script(
            "return [...document.images].every(i => i.naturalWidth > 500 && i.src.startsWith('data:'))"
        )
        assert "sub-04 was left out" in browser.find_element("css selector", "h1 + #warnings").text
        assert column(1)[0] == "sub-04"
        for descending in False, True:
            browser.find_element("xpath", "//th[.='angle deg']").click()
            angles = [float(text) for text in column(7) if text]
            assert len(angles) == 3 and angles == sorted(angles, reverse=descending)
        top = browser.find_element("css selector", ".compare img + img")
        browser.find_element("css selector", ".compare input").send_keys(webdriver.Keys.HOME)
        assert top.value_of_css_property("opacity") == "0"
        browser.find_element("css selector", ".compare button").click()
        WebDriverWait(browser, 10, 0.05).until(lambda _: top.value_of_css_property("opacity") == "1")
