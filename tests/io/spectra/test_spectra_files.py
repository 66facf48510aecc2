"""Spectra as instruments, viewers and spreadsheets save them."""

import numpy as np
import openpyxl
import pytest

import wholescene as ws
from wholescene.io.spectra.files import read_spectra

NANOMETRES = np.arange(400.0, 1000, 50)
RISING, WAVY = NANOMETRES / 2000, np.round(0.4 + 0.1 * np.sin(NANOMETRES), 4)


def read(path, rows, notes=None):
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(list(row))
        book.create_sheet("Remarks").append(["Measured at noon"])
        book.save(path)
    else:
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return read_spectra(path, [] if notes is None else notes)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize(
    "titles",
    [[["Wavelength (nm)", "a", "Wavelength (nm).1", "b"]], [["x1", "a", "x2", "b"]], [["a nm", "a", "b nm", "b"]], []],
)
def test_each_spectrum_may_have_its_own_wavelengths(tmp_path, titles, suffix):
    spectra = read(tmp_path / f"s{suffix}", [*titles, *zip(NANOMETRES, RISING, NANOMETRES, WAVY, strict=True)])
    np.testing.assert_array_equal(spectra.wavelengths, NANOMETRES)
    np.testing.assert_array_equal(spectra.values, [RISING, WAVY])
    assert not titles or spectra.names == ["a", "b"]


def test_a_shorter_spectrum_on_other_wavelengths_keeps_its_own(tmp_path):
    short = [(centre / 1000 + 0.025, 0.3) for centre in NANOMETRES[:5]] + [("", "")] * 7
    rows = [(*pair, *other) for pair, other in zip(short, zip(NANOMETRES, RISING, strict=True), strict=True)]
    spectra = read(tmp_path / "s.csv", [["Wavelength", "a", "Wavelength", "b"], *rows])
    inside = (spectra.wavelengths > 424) & (spectra.wavelengths < 626)
    np.testing.assert_allclose(spectra.values, [np.where(inside, 0.3, np.nan), spectra.wavelengths / 2000])
    assert spectra.wavelengths.max() == 950


def test_a_rising_spectrum_is_no_column_of_wavelengths(tmp_path):
    rows = zip(NANOMETRES, WAVY, RISING * 10_000, WAVY, strict=True)
    assert read(tmp_path / "s.xlsx", [["nm", "a", "b", "c"], *rows]).names == ["a", "b", "c"]


@pytest.mark.parametrize("titles", [[], [["wavelength", "a", "b"]]])
@pytest.mark.parametrize("cell", ["4OO", "", "n/a", "#VALUE!", "400nm", "null"])
def test_a_first_row_with_a_bad_wavelength_is_refused(tmp_path, titles, cell):
    rows = [*titles, (cell, 0.2, 0.4), *zip(NANOMETRES, RISING, WAVY, strict=True)]
    with pytest.raises(ws.InputError, match="where a wavelength belongs"):
        read(tmp_path / "s.csv", rows)


def test_a_titled_row_of_values_is_noted_and_numbered_titles_are_not(tmp_path):
    notes, body = [], list(zip(NANOMETRES, RISING, WAVY, strict=True))
    assert read(tmp_path / "s.csv", [("", 17, 18), *body], notes).names == ["17", "18"]
    assert not notes
    assert read(tmp_path / "s.csv", [("nm", "a", "b"), ("error", 0.2, 0.4), *body], notes).names == ["a", "b"]
    assert "'error'" in notes[0]


def test_svc_gives_its_reflectance_and_a_damaged_row_is_refused(tmp_path):
    head = "/*** Spectra Vista SIG Data ***/\nname= x.sig\nintegration= 70.0, 9.0\ndata= \n"
    body = "".join(f"{centre} 900 {9 * value} {value}\n" for centre, value in zip(NANOMETRES, 100 * WAVY, strict=True))
    (tmp_path / "plate.sig").write_text(head + body)
    spectra = read_spectra(tmp_path / "plate.sig", [])
    assert spectra.names == ["plate"]
    np.testing.assert_allclose(spectra.values / spectra.full_scale, [WAVY])
    (tmp_path / "plate.sig").write_text(head + body.replace("400.0", "4OO"))
    with pytest.raises(ws.InputError, match="4OO"):
        read_spectra(tmp_path / "plate.sig", [])


def test_what_is_no_workbook_is_refused(tmp_path):
    (tmp_path / "old.xls").write_bytes(b"\xd0\xcf\x11\xe0" * 99)
    with pytest.raises(ws.InputError, match=r"\.xlsx or CSV"):
        read_spectra(tmp_path / "old.xls", [])


@pytest.mark.parametrize("titles", [["Band", "Center (nm)", "soil"], ["", "wl", "soil"], ["", "nm", "soil"]])
def test_wavelengths_after_a_column_of_numbers_are_no_target(tmp_path, titles):
    spectra = read(tmp_path / "s.csv", [titles, *zip(range(1, 13), NANOMETRES, WAVY, strict=True)])
    assert (spectra.names, spectra.wavelengths.tolist()) == (["soil"], NANOMETRES.tolist())
