import codecs

import pytest

from fieldmesh.files.inputs.disk import read_text
from fieldmesh.model.errors import InputError

TEXT = 'name = "café 20 °C"\nx = 1\n'


@pytest.mark.parametrize(
    "raw",
    [
        *(
            TEXT.encode(name)
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252") + b"\x1a",
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.encode() + bytes(500),
    ],
)
def test_every_encoding_and_line_ending_gives_the_same_text(write, raw):
    assert read_text(write("a.toml", raw)) == TEXT


def test_a_missing_file_a_folder_and_binary_data_are_refused_by_name(tmp_path, write):
    with pytest.raises(InputError, match=r"gone\.csv: no such file"):
        read_text(tmp_path / "gone.csv")
    with pytest.raises(InputError, match="it is a folder"):
        read_text(tmp_path)
    with pytest.raises(InputError, match=r"a\.bin is not a text file"):
        read_text(write("a.bin", bytes(range(256))))


def test_utf16_that_is_cut_inside_a_character_is_refused(write):
    with pytest.raises(InputError, match="not utf-16 text"):
        read_text(write("a.csv", TEXT.encode("utf-16")[:-1]))
