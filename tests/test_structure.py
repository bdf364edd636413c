"""What the docs say of the tree, held against the tree."""

import re
from enum import Enum
from pathlib import Path

import msgspec
import pytest

import fh
from fh import enums, records
from fh.citrius.settings import BookServer, Channel, Wire
from fh.config.hours import Hours
from fh.config.sources import SOURCES, settings_of

ROOT = Path(__file__).parents[1]


def documented(*pages):
    return set(re.findall(r"\w+", "".join((ROOT / "docs" / page).read_text() for page in pages)))


@pytest.mark.parametrize("source", SOURCES)
def test_every_setting_is_documented(source):
    tables = [settings_of(source), Hours, *((BookServer, Channel, Wire) if source == "citrius" else ())]
    keys = {field.name for table in tables for field in msgspec.structs.fields(table)}
    assert keys <= documented("configuration.md", f"{source}.md")


def test_every_field_and_counter_is_documented():
    for dtype in (records.INSTRUMENT, records.image_dtype(1), records.STATUS, records.EVENT):
        assert f"`{'`'.join(dtype.names)}`" in re.sub(r"`[,;][^`]*`", "`", (ROOT / "docs/layout.md").read_text())
    for dtype in (records.COUNTERS, records.CHANNEL_COUNTERS, records.LINE_COUNTERS):
        assert set(dtype.names) <= documented("operations.md")


def test_every_enum_is_public():
    defined = {name for name, value in vars(enums).items() if isinstance(value, type) and issubclass(value, Enum)}
    assert defined - {"IntEnum", "IntFlag"} <= set(fh.__all__)


def test_the_diagram_and_the_table_name_every_folder_and_no_other():
    _, diagram, table = (ROOT / "docs/architecture.md").read_text().split("## ")[0].split("```")
    packages = [path.parent for path in (ROOT / "fh").glob("*/**/__init__.py")] + [ROOT / "ringbuf"]
    tops = {package.name for package in packages if package.parent in (ROOT, ROOT / "fh")}
    assert tops <= set(re.findall(r"(\w+)/", diagram)) <= {package.name for package in packages}
    assert set(re.findall(r"(\w+)/`", table)) == tops | {"tools"}


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {file}#{anchor}"
