"""The built book, as a reader's browser shows it."""

import re
import sys
import tempfile
import zipfile
from dataclasses import replace
from functools import cache
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from bs4 import BeautifulSoup
from playwright.sync_api import expect

import clusterssd as ssd
from browsing import PHONE, ROOT, SITE, browse, pages
from notebook_cache import NotebookCache
from test_notebooks import NOTEBOOKS, TEMPLATES, check_template, full_reps, run_quick
from trials import exact_normal_engine, gaussian_trial

SLIDERS = "notebooks/extensions/sliders.html"
LOCAL_FOLDERS = {str(ROOT), sys.prefix, sys.base_prefix, str(Path.home()), tempfile.gettempdir()}
LOCAL_PATH = re.compile(
    r"(?<![\w./])(?:" + "|".join(re.escape(f"{folder}/") for folder in sorted(LOCAL_FOLDERS)) + ")"
    r"|(?<![\w./])/(?:home|Users|tmp|var/folders)/|file://|site-packages|\b[A-Z]:\\"
)
NOISE = re.compile(
    r"Traceback \(most recent call last\)|\w*Warning:|\bWARNING\b"
    r"|\d+%\|.*\||\d(?:it/s|s/it)\b"  # a progress bar
)
#: The first words of each chosen element that reaches beyond its own box, or that of an element around it.
CUT_OFF = """selector => [...document.querySelectorAll(selector)].filter(element => {
    if (!element.checkVisibility()) return false;
    const right = element.getBoundingClientRect().left + element.scrollWidth;
    for (let box = element; box; box = box.parentElement) {
        const clips = box === document.body || getComputedStyle(box).overflowX !== "visible";
        if (clips && right > box.getBoundingClientRect().right + 2) return true;
    }
}).map(element => element.textContent.trim().slice(0, 80))"""
#: Scroll a table to its end, and say how far that moves each cell of its first row.
SCROLL_TABLE = """table => {
    const lefts = () => [...table.tBodies[0].rows[0].cells].map(cell => cell.getBoundingClientRect().left);
    const before = lefts();
    for (const box of [table, table.parentElement]) box.scrollLeft = box.scrollWidth;
    return lefts().map((left, column) => Math.round(before[column] - left));
}"""


@pytest.fixture(scope="session")
def open_tab():
    with browse() as open_tab:
        yield open_tab


@pytest.fixture
def tab(open_tab):
    with open_tab() as tab:
        yield tab
        assert not tab.blocked
        assert not tab.errors


@cache
def anchors(path):
    return {tag["id"] for tag in BeautifulSoup(path.read_bytes(), "html.parser").select("[id]")}


def leads_somewhere(url):
    parts = urlsplit(url)
    path = SITE / unquote(parts.path).lstrip("/")
    if path.is_dir():
        path /= "index.html"
    if not path.is_file():
        return False
    return path.suffix != ".html" or not parts.fragment or unquote(parts.fragment) in anchors(path)


class TestPage:
    @pytest.fixture(scope="class", params=pages())
    @classmethod
    def loaded(cls, request, open_tab):
        with open_tab() as tab:
            tab.visit(request.param)
            yield tab

    def test_needs_no_network(self, loaded):
        assert not loaded.blocked

    def test_console_has_no_error(self, loaded):
        assert not loaded.errors

    def test_equations_are_rendered(self, loaded):
        # MathJax shows an unknown command in red, and other faults as `merror`.
        faulty = loaded.page.locator(
            "article .math:not(:has(mjx-container)), mjx-merror, mjx-assistive-mml mtext[mathcolor=red]"
        )
        assert not faulty.all_text_contents()

    def test_images_are_there(self, loaded):
        assert not loaded.page.evaluate("[...document.images].filter(i => !i.naturalWidth).map(i => i.src)")

    def test_internal_links_lead_somewhere(self, loaded):
        links = set(loaded.page.evaluate("[...document.links].map(link => link.href)"))
        assert not [url for url in links if url.startswith(loaded.address) and not leads_somewhere(url)]

    def test_outputs_are_clean(self, loaded):
        assert not loaded.page.locator(".output.stderr, .output.traceback").all_text_contents()
        outputs = loaded.page.locator(".cell_output, .pasted-text, .pasted-inline").all_text_contents()
        assert not [text for text in outputs if NOISE.search(text) or LOCAL_PATH.search(text)]

    def test_fits_a_phone(self, loaded):
        loaded.page.set_viewport_size(PHONE)
        loaded.page.evaluate("document.querySelectorAll('article details').forEach(box => box.open = true)")
        # The theme lets the whole article scroll sideways, which to a reader is the page scrolling.
        excess = loaded.page.evaluate(
            """async () => {
                const moving = document.getAnimations().filter(move => move instanceof CSSTransition);
                await Promise.allSettled(moving.map(move => move.finished));
                const boxes = [];
                for (let box = document.querySelector("article"); box; box = box.parentElement) {
                    boxes.push(box);
                }
                return Math.max(...boxes.map(box => box.scrollWidth - box.clientWidth));
            }"""
        )
        assert excess <= 1, f"the page is {excess} px too wide"

    def test_equations_are_whole_on_a_phone_or_say_that_they_scroll(self, loaded):
        loaded.resize(PHONE)
        for equation in loaded.page.locator("article div.math:visible").all():
            cut = equation.evaluate("box => box.querySelector('mjx-math').offsetWidth > box.clientWidth")
            assert cut == equation.locator("xpath=preceding-sibling::p[1][@class='scroll-hint']").is_visible()

    def test_nothing_is_cut_off_on_paper(self, loaded):
        with loaded.printing():
            assert not loaded.page.evaluate(CUT_OFF, "article :is(table, pre, mjx-math, img)")
            expect(loaded.page.locator(".scroll-hint:visible, .figure-size:visible")).to_have_count(0)


def test_the_root_leads_to_the_welcome_page(tab):
    tab.page.goto(tab.address, wait_until="commit")
    tab.page.wait_for_url("**/book/welcome.html")
    expect(tab.page.locator("article h1")).to_be_visible()


def test_the_menu_opens_on_a_phone(tab):
    tab.page.set_viewport_size(PHONE)
    tab.visit("book/welcome.html")
    tab.page.locator(".primary-toggle:visible").first.click()
    expect(tab.page.locator(".bd-docs-nav")).to_be_in_viewport()


def test_every_notebook_is_a_page():
    assert {path.relative_to(ROOT).with_suffix(".html").as_posix() for path in NOTEBOOKS} <= set(pages())


@pytest.mark.parametrize("path", TEMPLATES, ids=lambda path: path.stem)
def test_a_template_gives_its_known_answer_and_misses_no_target(path):
    notebook = NotebookCache(ROOT).outputs(path)
    check_template(path.stem, notebook, full_reps(notebook))


@pytest.mark.parametrize("path", TEMPLATES, ids=lambda path: path.stem)
def test_a_templates_lines_do_not_wrap(path, tab):
    tab.visit(path.relative_to(ROOT).with_suffix(".html").as_posix())
    tab.page.add_style_tag(content=".cell_input pre { white-space: pre !important }")
    for code in tab.page.locator(".cell_input pre").all():
        assert code.evaluate("code => code.scrollWidth <= code.clientWidth"), code.inner_text()


def test_search_finds_a_page(tab):
    tab.visit("book/welcome.html")
    tab.page.locator(".search-button__button:visible").first.click()
    box = tab.page.locator("input[name=q]:visible").first
    box.fill("posterior")
    box.press("Enter")
    tab.page.wait_for_url("**/search.html?q=posterior")
    tab.page.locator("#search-results li a[href*='own-posterior.html']").first.click()
    tab.page.wait_for_url("**/own-posterior.html*")
    expect(tab.page.locator("article")).to_contain_text("posterior", ignore_case=True)


def test_a_search_for_survival_puts_its_template_first(tab):
    tab.visit("search.html?q=survival")
    expect(tab.page.locator("#search-results li a").first).to_have_attribute("href", re.compile("/survival"))


def test_a_search_for_a_term_puts_its_definition_first(tab):
    tab.visit("search.html?q=ICC")
    first = tab.page.locator("#search-results li").first
    expect(first.locator("a")).to_have_attribute("href", re.compile("glossary.html#term-ICC"))
    expect(first).to_contain_text("ICC: The intraclass correlation")


def test_a_search_quotes_the_pages_and_not_their_buttons(tab):
    tab.visit("search.html?q=SSTARLET")
    expect(tab.page.locator(".search-summary")).to_contain_text("finished")
    quotes = tab.page.locator("#search-results .context")
    expect(quotes).to_have_count(tab.page.locator("#search-results li:not(:has(> span))").count())
    expect(quotes.first).to_contain_text("SSTARLET")
    assert not [text for text in quotes.all_inner_texts() if re.search(r"\.pdf|Contents|Show code", text)]


def test_the_api_page_has_whole_examples_and_public_arguments(tab):
    tab.visit("book/reference/api.html")
    arguments = tab.page.locator(".sig-param > .n").all_text_contents()
    assert "cluster_size" in arguments
    assert not [name for name in arguments if name.startswith("_")]
    for code in tab.page.locator("article pre").all():
        assert code.evaluate("code => code.scrollWidth <= code.clientWidth"), code.inner_text()


def test_the_sliders_move_the_power(tab):
    tab.visit(SLIDERS)
    frame = tab.page.frame_locator("article iframe")

    def power(label, key):
        frame.get_by_label(label, exact=True).press(key)
        return int(re.match(r"Power is (\d+)%", frame.locator("#answer").inner_text())[1])

    assert power("Households", "Home") < 80 < power("Households", "End")
    assert power("Rate of adverse events", "End") < power("Rate of adverse events", "Home")
    frame.locator("select").select_option(label="ICC (latent)")
    expect(frame.locator("#figure .xtitle")).to_have_text("ICC (latent)")


def test_the_sliders_suit_a_phone(open_tab):
    with open_tab(viewport=PHONE, has_touch=True, is_mobile=True) as tab:
        tab.visit(SLIDERS)
        frame = tab.page.frame_locator("article iframe")
        widths = [slider.bounding_box()["width"] for slider in frame.locator("input[type=range]").all()]
        assert widths and min(widths) > 200
        tab.page.wait_for_function(
            """() => {
                const page = document.querySelector("article iframe").contentDocument.documentElement;
                return page.scrollHeight <= page.clientHeight && page.scrollWidth <= page.clientWidth;
            }"""
        )

        chart = frame.locator("#figure")
        chart.evaluate("chart => chart.scrollIntoView({block: 'center', behavior: 'instant'})")
        ranges = "chart => [chart.layout.xaxis.range, chart.layout.yaxis.range]"
        before = chart.evaluate(ranges)
        scrolled = tab.page.evaluate("scrollY")
        tab.swipe_up(chart)
        tab.page.wait_for_function("before => scrollY > before + 20", arg=scrolled)
        assert chart.evaluate(ranges) == before


def test_the_sliders_agree_with_their_answer_after_going_back(tab):
    frame = tab.page.frame_locator("article iframe")
    slider = frame.get_by_label("Households", exact=True)
    answer = frame.locator("#answer")
    tab.visit(SLIDERS)
    answers = {slider.input_value(): answer.inner_text()}
    slider.press("Home")
    answers[slider.input_value()] = answer.inner_text()
    assert len(set(answers.values())) == 2
    frame.locator("select").select_option(label="ICC (latent)")

    tab.page.locator("article a[href*='other-unknowns.html']").first.click()
    tab.page.wait_for_url("**/other-unknowns.html")
    tab.page.go_back()
    expect(frame.locator("#figure .xtitle")).to_have_text(frame.locator("select").input_value())
    expect(answer).to_have_text(answers[slider.input_value()])


def test_a_wide_table_says_that_it_scrolls(tab):
    tab.visit("notebooks/paper/results.html")
    hints = tab.page.locator(".scroll-hint:visible")
    expect(hints).to_have_count(0)
    tab.page.set_viewport_size(PHONE)
    expect(hints.first).to_be_visible()


def test_a_wide_table_keeps_both_columns_of_labels_in_view(tab):
    tab.visit("notebooks/paper/results.html")
    tab.resize(PHONE)
    count, method, *numbers = tab.page.locator("article table").first.evaluate(SCROLL_TABLE)
    assert count == method == 0 and min(numbers) > 100


def test_a_saved_report_suits_a_phone_and_paper(tab, tmp_path):
    trial = gaussian_trial(engine=exact_normal_engine)
    works, null = (ssd.Scenario.from_means(control=0, difference=by, icc=0, sd=1) for by in (0.5, 0))
    design = ssd.evaluate(trial, works, clusters=20, null=null, threshold=0.975, reps=200, seed=1)
    report = design.report(comparison=design.compare(scenarios={"more spread": replace(works, sd=2)}))
    tab.page.set_content(report.save(tmp_path / "report.html").read_text(encoding="utf-8"))
    tab.resize(PHONE)
    scrolls = set()
    for table in tab.page.locator("table").all():
        hint = table.evaluate("table => getComputedStyle(table.caption, '::after').content")
        label, *others = table.evaluate(SCROLL_TABLE)
        assert label == 0
        assert ("Scroll sideways" in hint) == any(others)
        scrolls.add(any(others))
    assert scrolls == {True, False}
    with tab.printing():
        assert not tab.page.evaluate(CUT_OFF, "table")


def test_long_equations_shrink_to_fit_a_phone(tab):
    tab.visit("notebooks/paper/example.html")
    equations = tab.page.locator("article div.math mjx-math")
    assert equations.first.bounding_box()["width"] > PHONE["width"]
    tab.resize(PHONE)
    assert not tab.page.evaluate(CUT_OFF, "article div.math mjx-math")


def test_a_figure_can_be_enlarged_on_a_phone(tab):
    tab.visit("notebooks/paper/low-icc.html")
    button = tab.page.get_by_role("button", name="the figure").first
    figure = tab.page.locator("article img").first
    expect(button).to_be_hidden()
    tab.resize(PHONE)
    button.click()
    assert figure.bounding_box()["width"] > 2 * PHONE["width"]
    assert figure.evaluate("image => (image.parentElement.scrollLeft = 300, image.parentElement.scrollLeft)")
    figure.click()
    assert figure.bounding_box()["width"] < PHONE["width"]


def test_dark_mode_prints_dark_on_white(open_tab):
    with open_tab(color_scheme="dark") as tab:
        tab.visit("notebooks/paper/results.html")
        tab.page.evaluate(
            """() => {
                const cell = document.querySelector("article td");
                window.red = () => Number(getComputedStyle(cell).color.match(/\\d+/)[0]);
                addEventListener("beforeprint", () => (window.printed = red()));
            }"""
        )
        tab.page.pdf()
        assert tab.page.evaluate("printed") < 100 < tab.page.evaluate("red()")


def test_a_template_downloaded_from_disk_runs(open_tab, tmp_path):
    with open_tab(from_disk=True) as tab:
        tab.visit("notebooks/templates/own-posterior.html")
        tab.page.locator(".dropdown-download-buttons > button").click()
        with tab.page.expect_download() as download:
            tab.page.locator(".btn-download-source-button").click()
        assert download.value.suggested_filename == "own-posterior.ipynb"
        path = tmp_path / "own-posterior.ipynb"
        download.value.save_as(path)
    run_quick(path)


def test_the_guide_offers_the_package_that_built_the_book(open_tab):
    with open_tab(from_disk=True) as tab:
        tab.visit("book/guide/templates.html")
        with tab.page.expect_download() as download:
            tab.page.locator("article a.download[href$='.whl']").click()
        expect(tab.page.locator("article")).to_contain_text(f'install "./{download.value.suggested_filename}')
        with zipfile.ZipFile(download.value.path()) as wheel:
            for source in ROOT.glob("clusterssd/**/*.py"):
                assert wheel.read(source.relative_to(ROOT).as_posix()) == source.read_bytes()
