"""Takes the recipes from the manual's page on proxies, so that the cases run exactly what it tells a reader to."""

import re
from pathlib import Path

from host import NAME

PAGE = Path(__file__).resolve().parents[3] / "docs/operate/proxy.md"
# The kinds of block under each heading. A block that is added to the page must be added here, and to a case.
BLOCKS = {
    "Tell the gateways": ["sh"],
    "nginx": ["nginx"],
    "nginx with a cache": ["nginx", "nginx", "sh"],
    "Caddy": ["caddy"],
    "Check it": ["sh"],
    "DNS": ["dns", "sh"],
}


def blocks(heading: str) -> list[str]:
    sections = [section.split("\n", 1) for section in PAGE.read_text().split("\n## ")]
    found = {
        title: re.findall(r"^```(?!text)(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL) for title, text in sections
    }
    kinds = {title: [kind for kind, _ in fenced] for title, fenced in found.items() if fenced}
    assert kinds == BLOCKS, f"the page's blocks are not those that the cases run: {kinds}"
    return [block.replace("\\\n", "") for _, block in found[heading]]


def dns_addresses() -> list[str]:
    return re.findall(rf"^{NAME}\. +\d+ +IN +A +(\S+)$", blocks("DNS")[0], re.MULTILINE)
