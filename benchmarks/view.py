"""`xwave view` on a terapixel store, in chromium: how long the user waits, and its memory."""

import re
import shutil
import subprocess
import sys
import time

import numpy as np
import psutil
from harness import main, report, scratch
from playwright.sync_api import Page, sync_playwright
from terapixel import with_sky

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


def wait_for(page: Page, pane: str, pattern: str) -> str:
    return page.locator(f".{pane} pre").filter(has_text=re.compile(pattern)).inner_text()


def panned(page: Page, across: int) -> float:
    """Seconds from the end of the drag to the new picture."""
    before = wait_for(page, "status", "Showing")
    page.mouse.move(300, 300)
    page.mouse.down()
    page.mouse.move(300 + across, 300)
    page.mouse.up()
    start = time.perf_counter()
    wait_for(page, "status", f"^(?!{re.escape(before)})Showing")
    return time.perf_counter() - start


def waits() -> None:
    with scratch() as folder, sync_playwright() as playwright:
        store, _ = with_sky(folder, 10**6)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page, start = browser.new_page(viewport={"width": 1400, "height": 900}), time.perf_counter()
        command = [sys.executable, "-m", "xwave", "view", store, "--variable", "image"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                page.goto(server.stdout.readline().strip())
                wait_for(page, "status", "Showing")
                report("the first picture", f"{time.perf_counter() - start:.1f} s")
                start = time.perf_counter()
                page.get_by_label("Scale").select_option("5")
                wait_for(page, "recipe", "scale=5")
                report("another scale", f"{time.perf_counter() - start:.1f} s")
                times, memory = [], []
                for count in range(100):
                    times.append(panned(page, 150 if count // 5 % 2 else -150))
                    memory.append(psutil.Process(server.pid).memory_info().rss / 1e9)
                report("a pan: median, and most", f"{np.median(times):.1f} s, {max(times):.1f} s")
                report(
                    "GB after 10, 50 and 100", ", ".join(f"{memory[n]:.2f}" for n in (9, 49, 99))
                )
                page.get_by_label("Show").select_option("denoised")
                wait_for(page, "recipe", "denoise")
                report("a pan of the denoised image", f"{panned(page, 150):.1f} s")
            finally:
                server.kill()


if __name__ == "__main__":
    main(waits)
