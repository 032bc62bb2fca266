"""A picture of the policyholder's page, for the manual."""

import tempfile

import bmsim
from studies.browser import chromium
from studies.common import ROOT

WIDTH = 1200
MARGIN = 16  # below the charts, where the picture ends


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        path = bmsim.page(bmsim.load("belgium"), folder, currency="€")
        tab = browser.new_page(viewport={"width": WIDTH, "height": 1000}, device_scale_factor=1.5)
        tab.goto(f"{path.as_uri()}#class=11&time=0.5&loss=700")
        height = tab.locator("#reasons").evaluate("charts => charts.getBoundingClientRect().bottom") + MARGIN
        tab.screenshot(
            path=ROOT / "docs" / "figures" / "page.png", clip={"x": 0, "y": 0, "width": WIDTH, "height": height}
        )


if __name__ == "__main__":
    main()
