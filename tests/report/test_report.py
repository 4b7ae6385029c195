import shutil
from pathlib import Path

import pandas as pd
import pytest
from helpers import MODEL_FILE

import jaxpolio as jp

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"
LABEL = "<b>x</b> $a_$ <script>console.error(1)</script>"


@pytest.mark.slow
def test_a_report_opens_in_a_browser_with_no_error_and_no_request_and_labels_stay_text(cli, tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (browser := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    (tmp_path / "school.py").write_text(MODEL_FILE.replace('"I": 1,', f'"I": jp.Parameter(1, {LABEL!r}),'))
    (tmp_path / "study.toml").write_text(
        f"model = 'school.py'\ntitle = '{LABEL}'\nmembers = 64\nseed = 7\noutcomes = ['total_infection']\n"
        f"vary = {{ transmission = '10%' }}\n[scenarios.usual]\n[scenarios.'{LABEL}']\nset = {{ recovery = 1 }}\n"
    )
    assert "R0 is 3.4" in cli("report study.toml --out report.html").out
    errors, requests = [], []
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=browser).new_page(viewport={"width": 375, "height": 700})
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", errors.append)
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address := (tmp_path / "report.html").as_uri())
        assert (page.inner_text("h1"), page.locator("b, script").count()) == (LABEL, 0)
        assert page.locator("td", has_text=LABEL).count() >= 3
        assert "seed = 7" in page.inner_text("body")
        assert page.evaluate("document.documentElement.scrollWidth") == 375
        assert page.evaluate("[...document.images].every(image => image.complete && image.naturalWidth > 0)")
        assert page.locator("img").count() == 7
        assert page.locator("img:visible").count() == 1
        assert not page.get_by_text("Routh").first.is_visible()
        page.get_by_text("R0, its sensitivities").click()
        assert page.get_by_text("Routh").first.is_visible()
        assert page.evaluate("document.documentElement.scrollWidth") == 375
    assert (errors, [url for url in requests if not url.startswith("data:")]) == ([], [address])
    assert str(tmp_path) not in (tmp_path / "report.html").read_text()


def test_results_show_as_tables_in_a_notebook():
    page = jp.describe("sir")._repr_html_()
    assert (page.count("<table>"), ">transmission</td>" in page) == (2, True)


def test_a_study_and_a_result_folder_of_format_1_open_and_repeat():
    stored = jp.load_result(FIXTURES / "result")
    assert (len(stored.members), len(stored.bands), len(stored.trajectories)) == (16, 12, 8)
    assert stored.summary["mean"]["r0"] == pytest.approx(stored.members["r0"].mean())
    assert "16 members" in repr(stored)
    assert len(stored.plot().axes) == 3
    for study in (FIXTURES / "study.toml", FIXTURES / "result" / "study.toml"):
        again = jp.ensemble(study)
        pd.testing.assert_frame_equal(again.members.iloc[:, :-1], stored.members.iloc[:, :-1], rtol=1e-5)
    assert jp.ensemble(FIXTURES / "fit.json", members=64).summary["q0.5"]["r0"] == pytest.approx(2.12, abs=0.01)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("format_version = 2\nmodel = 'sir'", "newer release"),
        ("model = 'sir'\nmemebrs = 5", "Did you mean 'members'"),
        ("model = 'sir'\n[set]\nrecovery = 0,5", "line 3"),
        ("model = 'sir'\nuntil = true", "until is True"),
        ("model = 'sir'\noverwrite = true", "--overwrite"),
        ("until = 5", "names no model"),
    ],
)
def test_a_faulty_study_is_refused_with_its_fault(cli, tmp_path, text, words):
    (tmp_path / "study.toml").write_text(text, encoding="utf-16")
    code, _, err = cli("simulate study.toml")
    assert (code, words in err) == (2, True), err
