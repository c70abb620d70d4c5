"""Users' text files, however they were saved."""

import codecs
import gzip

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kalcal_cli.errors import InputError
from kalcal_cli.text import read_text

TEXT = "sky:\n  model: Nançay.skymodel  # 5°\n"


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (b"", "cp1252"),
    ],
)
def test_encodings_and_line_ends(tmp_path, caplog, mark, encoding, end):
    path = tmp_path / "file"
    path.write_bytes(mark + TEXT.replace("\n", end).encode(encoding))
    assert read_text(path) == TEXT
    assert ("Windows-1252" in caplog.text) == (encoding == "cp1252")


def test_a_stray_byte_leaves_the_rest_as_utf8(tmp_path):
    (tmp_path / "file").write_bytes(TEXT.encode() + b"# 5 \xb5Jy")
    assert read_text(tmp_path / "file") == TEXT + "# 5 \N{MICRO SIGN}Jy"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(TEXT.encode()), "not a text file"),
        (b"\x89HDF\r\n\x1a\n" + bytes(100), "not a text file"),
        (TEXT.encode("utf-16")[:-1], "damaged UTF-16"),
        (b"x" * (2**20 + 1), "limit of 1 MiB"),
    ],
    ids=["gzip", "hdf5", "cut", "large"],
)
def test_refused_content(tmp_path, content, cause):
    path = tmp_path / "file"
    path.write_bytes(content)
    with pytest.raises(InputError, match=cause) as caught:
        read_text(path, max_bytes=2**20)
    assert str(path) in str(caught.value)


def test_refused_paths(tmp_path):
    (tmp_path / "file").touch()
    for name, cause in [("absent", "does not exist"), (".", "is a folder"), ("file/x", "cannot be read")]:
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name)


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(st.sampled_from([b"", codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF32_BE]), st.binary())
def test_any_bytes_give_text_or_a_message(tmp_path_factory, mark, content):
    path = tmp_path_factory.getbasetemp() / "bytes"
    path.write_bytes(mark + content)
    try:
        assert not set(read_text(path)) & set("\r\0\ufeff")
    except InputError as error:
        assert str(path) in str(error)
