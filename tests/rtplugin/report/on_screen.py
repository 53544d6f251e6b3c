"""A chart in a browser, handled as a reader would: by pointer, keys and eye."""

import re
from base64 import b64decode
from io import BytesIO

import numpy as np
from PIL import Image
from playwright.sync_api import expect

DVH, SLICES = "Dose-volume histogram", "Dose distribution"
PATIENCE_MS = 20_000


class OnScreen:
    def __init__(self, page, title):
        self.page = page
        self.section = page.locator("section", has=page.get_by_role("heading", name=title))
        self.readout = self.section.get_by_label("Readout")
        self.tip = self.section.locator(".hovertext")
        self.settle()

    def settle(self):
        expect(self.section.locator("[data-kind]")).to_have_attribute(
            "aria-busy", "false", timeout=PATIENCE_MS
        )

    def switch(self, name):
        self.section.get_by_role("checkbox", name=name, exact=True).click()
        self.settle()

    def press(self, name):
        self.section.get_by_role("button", name=name, exact=True).click()
        self.settle()

    def ticks(self, axis):
        """The numbers printed along an axis, and the pixel at the middle of each."""
        self.section.locator(".plot").scroll_into_view_if_needed()
        found = self.section.locator(f".{axis}tick text").evaluate_all(
            "ticks => ticks.map(tick => [tick.textContent, tick.getBoundingClientRect().toJSON()])"
        )
        size = {"x": "width", "y": "height"}[axis]
        return np.array([(float(plain(text)), box[axis] + box[size] / 2) for text, box in found]).T

    def pixel_of(self, x, y):
        return [np.polyval(np.polyfit(*self.ticks(axis), 1), at) for axis, at in (("x", x), ("y", y))]

    def read(self, x, y):
        """What pointing there shows."""
        place = self.pixel_of(x, y)
        self.page.mouse.move(0, 0)
        expect(self.tip).to_have_count(0, timeout=PATIENCE_MS)
        self.page.mouse.move(*place)
        return plain(self.tip.text_content(timeout=PATIENCE_MS))

    def colours(self, *points):
        """The screen's 5 x 5 pixels round each point."""
        places = np.rint([self.pixel_of(*point) for point in points]).astype(int)
        self.page.mouse.move(0, 0)
        expect(self.tip).to_have_count(0, timeout=PATIENCE_MS)
        screen = np.asarray(Image.open(BytesIO(self.page.screenshot())).convert("RGB")).astype(int)
        return [screen[y - 2 : y + 3, x - 2 : x + 3].reshape(-1, 3) for x, y in places]


class Plane:
    """One pane of the viewer. Its scale is learnt from what the readout says at two corners."""

    def __init__(self, viewer, name):
        self.viewer, self.page = viewer, viewer.page
        self.canvas = viewer.section.get_by_role("img", name=f"{name} plane")
        self.slider = viewer.section.get_by_role("slider", name=f"{name} slice")
        self.axes = {"A": [0, 1], "C": [0, 2], "S": [1, 2]}[name[0]]

    def at_pixel(self, column, row):
        self.canvas.hover(position={"x": column, "y": row})
        return self.viewer.readout.text_content()

    def pixel_of(self, *mm):
        box = self.canvas.bounding_box()
        corners = np.array([[5, 5], [int(box["width"]) - 5, int(box["height"]) - 5]])
        low, high = (np.take(position(self.at_pixel(*map(int, each))), self.axes) for each in corners)
        return (
            np.rint(corners[0] + (np.array(mm) - low) / (high - low) * np.ptp(corners, axis=0))
            .astype(int)
            .tolist()
        )

    def read(self, *mm):
        return self.at_pixel(*self.pixel_of(*mm))

    def colours(self, *points):
        """The 5 x 5 pixels round each point."""
        places = [self.pixel_of(*point) for point in points]
        image = pixels(self.canvas)
        return [image[y - 2 : y + 3, x - 2 : x + 3].reshape(-1, 3) for x, y in places]


def pixels(canvas):
    png = b64decode(canvas.evaluate("canvas => canvas.toDataURL()").split(",")[1])
    return np.asarray(Image.open(BytesIO(png)).convert("RGB")).astype(int)


def position(readout):
    return numbers(readout.split(" at ")[1])[:3]


def plain(text):
    return text.replace("\N{MINUS SIGN}", "-")


def numbers(text):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", text)]
