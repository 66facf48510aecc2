"""The report on A4 and on a phone."""

import re
from itertools import combinations

import geopandas as gpd
import pypdfium2
import pytest
import shapely

import wholescene as ws
from helpers import NORTH, WEST, write_raster
from wholescene.report.numbers import area

BOXES = """selector => [...document.querySelectorAll(selector)].map(each => each.getBoundingClientRect())
    .filter(box => box.width)
    .map(box => [box.left, box.top + box.height / 6, box.right, box.bottom - box.height / 6])"""


@pytest.fixture(scope="module")
def project(town, tmp_path_factory):
    folder = tmp_path_factory.mktemp("council")
    for year, pixels in ((2016, town.pixels), (2020, town.pixels[:, ::-1])):
        (folder / str(year)).mkdir()
        write_raster(folder / f"{year}/town.tif", pixels, ["red", "green", "blue", "nir"])
    cells = [
        shapely.box(WEST + 30 * x, NORTH - 36 * y - 36, WEST + 30 * x + 30, NORTH - 36 * y)
        for x in range(5)
        for y in range(4)
    ]
    names = [f"Sankt Georgen am Berg {number}" if number % 3 else f"Au {number}" for number in range(20)]
    gpd.GeoDataFrame({"name": names}, geometry=cells, crs=32632).to_file(folder / "wards.gpkg")
    job = {
        "input": f"{folder}/20*/town.tif",
        "districts": folder / "wards.gpkg",
        "output": folder / "job",
        "steps": ["cover"],
    }
    ws.run(job)
    ws.run(
        job
        | {
            "input": folder / "2020/town.tif",
            "output": folder / "change",
            "steps": [{"change": {"before": folder / "2016/town.tif"}}],
        }
    )
    return folder


def opened(browser, path, width):
    page = browser.new_page(viewport={"width": width, "height": 900})
    page.goto(path.as_uri())
    page.add_style_tag(content="* { font-family: 'DejaVu Sans' !important }")
    return page


@pytest.mark.parametrize("report", ["job", "change", "change/town/change"])
def test_no_figure_is_cut_or_broken_on_paper(browser, project, report):
    page = opened(browser, project / report / "report.html", 680)
    page.emulate_media(media="print")
    page.evaluate("document.querySelector('.districts details')?.setAttribute('open', '')")
    cells = page.locator(".numbers td:visible").all_inner_texts()
    figures = [re.sub(r"\s", "", line) for cell in cells for line in cell.splitlines()]
    pdf = pypdfium2.PdfDocument(page.pdf(format="A4", margin=dict.fromkeys(["left", "right", "top", "bottom"], "15mm")))
    text = re.sub(r"[^\S\n]", "", "\n".join(each.get_textpage().get_text_bounded() for each in pdf))
    assert figures and all(text.count(each) >= figures.count(each) for each in set(figures) - {""})
    assert page.evaluate("document.documentElement.scrollWidth") <= 680
    assert not re.search("`|poorly_covered|Fade", text)


@pytest.mark.parametrize("width", [390, 1200])
def test_labels_can_be_read_and_do_not_collide(browser, project, width):
    page = opened(browser, project / "job/report.html", width)
    for selector in (".labels text", ".legend > span"):
        boxes = [shapely.box(*each) for each in page.evaluate(BOXES, selector)]
        assert boxes and not any(one.intersection(other).area for one, other in combinations(boxes, 2))
    assert min(bottom - top for _, top, _, bottom in page.evaluate(BOXES, ".choropleth text")) * 1.5 >= 11
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_dates_share_a_scale_and_the_table_follows_the_map(browser, project):
    page, legends, names = opened(browser, project / "job/report.html", 1200), [], []
    for index in (0, 1, 2):
        page.get_by_label("Show").select_option(index=index)
        legends.append(page.inner_text(".theme:visible .legend"))
        with page.expect_download() as download:
            page.get_by_role("button", name="Save as PNG").first.click()
        names.append(download.value.suggested_filename)
    assert legends[0] == legends[1] and names == ["trees-2020.png", "trees-2016.png", "vegetation-2020.png"]
    assert page.locator(".districts thead th:visible").all_inner_texts() == [
        "District",
        "Date",
        "Vegetation",
        "Size",
        "Mapped",
    ]


def test_a_small_area_keeps_its_digits_among_large_ones():
    assert [area(each, like=52_000) for each in (0, 43, 1608)] == ["0.00 ha", "43 m²", "0.16 ha"]
