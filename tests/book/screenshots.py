"""Save full-page screenshots of the built book, in pieces of a height that is easy to look at."""

import argparse
from pathlib import Path

from browsing import DESKTOP, PHONE, browse, pages

PIECE_HEIGHT = 2000


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("outdir", type=Path)
    parser.add_argument("page", nargs="*", help="such as book/welcome, or just welcome (default: all)")
    parser.add_argument("--dark", action="store_true", help="in dark mode")
    parser.add_argument("--phone", action="store_true", help="at a phone's width")
    args = parser.parse_intermixed_args()

    chosen = [] if args.page else pages()
    for wanted in args.page:
        matches = [name for name in pages() if Path(name).match(str(Path(wanted).with_suffix(".html")))]
        if not matches:
            parser.error(f"no page matches {wanted!r}; the pages are {', '.join(pages())}")
        chosen += matches

    args.outdir.mkdir(parents=True, exist_ok=True)
    viewport = PHONE if args.phone else DESKTOP
    scheme = "dark" if args.dark else "light"
    with browse() as open_tab, open_tab(viewport=viewport, color_scheme=scheme) as tab:
        for name in chosen:
            tab.visit(name)
            stem = name.removesuffix(".html").replace("/", "-") + "-phone" * args.phone + "-dark" * args.dark
            height = tab.page.evaluate("document.documentElement.scrollHeight")
            for number, top in enumerate(range(0, height, PIECE_HEIGHT), 1):
                path = args.outdir / f"{stem}-{number:02}.png"
                clip = {
                    "x": 0,
                    "y": top,
                    "width": viewport["width"],
                    "height": min(PIECE_HEIGHT, height - top),
                }
                tab.page.screenshot(path=path, full_page=True, clip=clip)
                print(path)


if __name__ == "__main__":
    main()
