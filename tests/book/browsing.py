"""Serve the built book on loopback, and open it in a Chromium that can reach nothing else."""

import os
import shutil
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from playwright.sync_api import Page, sync_playwright

ROOT = Path(__file__).resolve().parents[2]
SITE = ROOT / "_build" / "html"
DESKTOP = {"width": 1280, "height": 900}
PHONE = {"width": 360, "height": 740}
#: A4, less a browser's usual margins.
PAPER = {"width": 718, "height": 1047}

CHROMIUM_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    # Requests that no page makes, such as the browser's own, are out of the router's reach.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def pages():
    """List the book's pages, such as ``book/welcome.html``, without the redirect and Sphinx's own."""
    paths = (path.relative_to(SITE) for path in SITE.rglob("*.html"))
    generated = {"index.html", "genindex.html", "py-modindex.html", "search.html"}
    return sorted({path.as_posix() for path in paths if not path.parts[0].startswith("_")} - generated)


def find_chromium():
    setting = os.environ.get("CHROMIUM")
    names = [setting] if setting else ["chromium", "chromium-browser", "google-chrome"]
    for name in names:
        if path := shutil.which(name):
            return path
    raise FileNotFoundError(f"Found none of {names}. Install Chromium, or set CHROMIUM to its path.")


@dataclass
class Tab:
    """A browser tab, and all that has gone wrong in it."""

    page: Page
    address: str
    blocked: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)

    def __post_init__(self):
        self.page.context.route(lambda url: not url.startswith(self.address), self._block)
        self.page.on("pageerror", lambda error: self.errors.append(str(error)))
        self.page.on("console", self._log)

    def _block(self, route):
        self.blocked.append(route.request.url)
        route.abort()

    def _log(self, message):
        if message.type == "error":
            self.errors.append(f"{message.text} ({message.location['url']})")

    def visit(self, name):
        """Load a page, and wait for its equations, images and fonts."""
        self.page.goto(self.address + name)
        self.page.evaluate(
            """async () => {
                const images = [...document.images].map(image => {
                    image.loading = "eager";
                    return image.decode();
                });
                const loaded = Promise.allSettled([window.MathJax?.startup?.promise, ...images])
                    .then(() => document.fonts.ready);
                await Promise.race([loaded, new Promise(resolve => setTimeout(resolve, 60000))]);
            }"""
        )

    def resize(self, viewport):
        """Change the window's size, and let the page's scripts follow."""
        self.page.set_viewport_size(viewport)
        for _ in range(4):
            self.page.evaluate("new Promise(requestAnimationFrame)")

    @contextmanager
    def printing(self):
        """Lay the page out as on paper."""
        viewport = self.page.viewport_size
        self.page.emulate_media(media="print")
        self.resize(PAPER)
        try:
            yield
        finally:
            self.page.emulate_media(media="screen")
            self.resize(viewport)

    def swipe_up(self, element):
        """Draw a finger from the element's middle, upward and a little to the right."""
        box = element.bounding_box()
        x = box["x"] + box["width"] / 2
        y = box["y"] + box["height"] / 2
        browser = self.page.context.new_cdp_session(self.page)
        for step in range(10):
            touch = {"x": x + 3 * step, "y": y - 10 * step}
            kind = "touchMove" if step else "touchStart"
            browser.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [touch]})
        browser.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *args):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 64


@contextmanager
def browse():
    """Yield a function that opens a tab, given the options of a Playwright context."""
    if not (SITE / "index.html").exists():
        raise FileNotFoundError("There is no book in _build/html. Run `make book` first.")
    chromium = find_chromium()
    with (
        Server(("127.0.0.1", 0), partial(QuietHandler, directory=SITE)) as server,
        sync_playwright() as driver,
    ):
        browser = driver.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)
        threading.Thread(target=server.serve_forever, daemon=True).start()

        @contextmanager
        def open_tab(*, viewport=DESKTOP, from_disk=False, **options):
            address = f"{SITE.as_uri()}/" if from_disk else f"http://127.0.0.1:{server.server_port}/"
            with browser.new_context(viewport=viewport, service_workers="block", **options) as context:
                yield Tab(context.new_page(), address)

        try:
            yield open_tab
        finally:
            browser.close()
            server.shutdown()
