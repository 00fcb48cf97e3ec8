"""Headless Chromium, and a tab of it."""

import json
import os
import re

import pytest
from selenium import webdriver

from tests.harness import wait_for
from tests.needs import program

FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync --force-prefers-reduced-motion"""


class Page:
    """A browser tab. Elements are found afresh each time, since the console redraws them."""

    def __init__(self, driver):
        self.driver, self.run = driver, driver.execute_script

    def open(self, service, path=""):
        self.origin = service.url
        self.driver.get(f"{service.url}/{path}")

    def texts(self, selector):
        found = "[...document.querySelectorAll(arguments[0])].filter(e => e.checkVisibility())"
        return self.run(f"return {found}.map(e => e.textContent)", selector)

    def see(self, selector, text=""):
        def found():
            return next((shown for shown in self.texts(selector) if text in shown), None)

        wait_for(lambda: found() is not None, what=f"{text!r} in {selector}")
        return found()

    def find(self, selector):
        self.see(selector)
        return self.driver.find_element("css selector", selector)

    def click(self, selector):
        self.see(selector)
        self.run("document.querySelector(arguments[0]).click()", selector)

    def listed(self):
        self.see("#list .item")
        return self.run("return [...document.querySelectorAll('#list li')].map(e=>e.dataset.item)")

    def check_and_leave(self):
        """No script failed, the policy blocked nothing, and no request went elsewhere."""
        self.driver.get("about:blank")
        logged = [entry["message"] for entry in self.driver.get_log("browser")]
        refusal = (
            r"/v1/\S+ - Failed to load resource: (.* status of 4|net::ERR_(CONNECTION|UPLOAD))"
        )
        assert [line for line in logged if not re.search(refusal, line)] == []
        traffic = [json.loads(e["message"])["message"] for e in self.driver.get_log("performance")]
        urls = [e["params"]["request"]["url"] for e in traffic if "request" in e["params"]]
        urls = [url for url in urls if url.startswith("http")]
        assert urls and all(url.startswith(f"{self.origin}/") for url in urls)


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in FLAGS.split() + ["--no-sandbox"] * is_root:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "WARNING", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver"))) as driver:
        yield driver


@pytest.fixture
def page(browser):
    page = Page(browser)
    yield page
    page.run("localStorage.clear(); sessionStorage.clear()")
    page.check_and_leave()
