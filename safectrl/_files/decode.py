"""From bytes to text, whichever encoding the editor or spreadsheet chose."""

import codecs
import re

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or archive (.xlsx, .ods, .npz, .zip)",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (.xls)",
    b"\x1f\x8b": "a gzip archive",
    b"MATLAB 5.0 MAT-file": "a MATLAB file",
    b"\x80\x04\x95": "a pickle, which is never loaded",
    b"\x80\x05\x95": "a pickle, which is never loaded",
}
CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
DOS_END_OF_FILE = "\x1a"
RESAVE = "save the inputs as CSV (UTF-8) or with numpy.save"


def decode(data: bytes) -> str:
    """The text in `data`, without its byte-order mark."""
    for magic, kind in OTHER_FORMATS.items():
        if data.startswith(magic):
            raise ValueError(f"this is {kind}; {RESAVE}")
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding).lstrip("\ufeff").removesuffix(DOS_END_OF_FILE)
        except UnicodeDecodeError:
            continue
        if not CONTROL.search(text):
            return text
    raise ValueError(f"this is binary, or text in an unknown encoding; {RESAVE}")


def _encodings(data: bytes) -> list[str]:
    for mark, encoding in MARKS.items():
        if data.startswith(mark):
            return [encoding]
    # In UTF-16 every digit has a zero byte, and its side gives the byte order.
    even, odd = data[::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4:
        return ["utf-16-be" if even > odd else "utf-16-le"]
    # A wrong code page can garble a name, which then fails to match, but never a digit.
    return ["utf-8", "cp1252"]
