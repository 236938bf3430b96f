"""Decode users' files, and keep names as text wherever they are written."""

from __future__ import annotations

import codecs
import re
import stat
from pathlib import Path

from dss_opf import size_limits
from dss_opf.errors import InputError

CODE_PAGE = "cp1252"
# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Windows passes the five bytes that its code page leaves undefined straight through.
_WINDOWS_LETTERS = "".join(bytes([b]).decode(CODE_PAGE, "ignore") or chr(b) for b in range(256))
_WINDOWS_BYTES = codecs.charmap_build(_WINDOWS_LETTERS)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
# Where commas are decimal marks, a spreadsheet starts a new cell at a semicolon.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=['\" ]*[=+\-@])")
_GUARD = re.compile(r"(^|[;\t\r\n])'(?=['\" ]*[=+\-@])")


def read_bytes(path: str | Path) -> bytes:
    """A user's file, if it is an ordinary file within the size limit."""
    try:
        status = Path(path).stat()
        if stat.S_ISDIR(status.st_mode):
            problem = "is a folder. Name a file in it."
        elif not stat.S_ISREG(status.st_mode):
            problem = "is not an ordinary file. Save its content to one."
        elif status.st_size > size_limits.MAX_FILE_BYTES:
            problem = (
                f"has {status.st_size / 1e6:,.0f} MB, and the limit for one file is "
                f"{size_limits.MAX_FILE_BYTES / 1e6:,.0f} MB. Split or shorten it."
            )
        else:
            return Path(path).read_bytes()
    except (FileNotFoundError, NotADirectoryError, ValueError):
        problem = "no such file. Check the path."
    except OSError as error:
        problem = f"cannot be read ({error.strerror}). Close programs that use it; check access."
    raise InputError(f"{for_terminal(str(path))}: {problem}", file=str(path))


def read_text(path: str | Path) -> str:
    """A user's text file, whatever saved it, with `\\n` at the end of each line."""
    return decode(read_bytes(path), path)[0]


def decode(data: bytes, path: str | Path) -> tuple[str, str]:
    """The text in a file's bytes, and the encoding that it had."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(
            f"{path}: is a workbook or an archive. Save a table as CSV; unpack an archive.",
            file=str(path),
        )
    encoding = _wide_encoding(data) or "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(
                f"{path}: is not valid {encoding.upper()} text. Save it again as UTF-8.",
                file=str(path),
            ) from None
        # Line by line, since a file that two editors have worked on can hold both.
        text, encoding = "".join(map(_decode_line, data.splitlines(keepends=True))), CODE_PAGE
    # Old editors leave padding and an end-of-file mark, and some exports a stray zero byte.
    text = text.rstrip("\x00\x1a")
    if "\x00" in text and text.count("\x00") > 2 + len(text) // 100:
        raise InputError(f"{path}: holds binary data. Save it as plain text.", file=str(path))
    text = text.replace("\x00", "")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        text = re.sub("[\ufeff\u200b]", "", re.sub("[\xa0\u202f]", " ", text))
    return text, encoding


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    head = data[:4096].rstrip(b"\x00")
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) // 16, 8 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_line(line: bytes) -> str:
    """UTF-8 with any stray bytes from the code page, or the code page if those prevail."""
    mixed = line.decode("utf-8", "surrogateescape")
    stray = len(_STRAY_BYTE.findall(mixed))
    if 2 * stray > len(mixed) - len(mixed.encode("ascii", "ignore")):
        return codecs.charmap_decode(line, "strict", _WINDOWS_LETTERS)[0]
    return _STRAY_BYTE.sub(lambda found: _WINDOWS_LETTERS[ord(found[0]) & 0xFF], mixed)


def encode(text: str, encoding: str) -> bytes:
    """The inverse of `decode` for the Windows code page; any other text becomes UTF-8."""
    if encoding == CODE_PAGE:
        try:
            return codecs.charmap_encode(text, "strict", _WINDOWS_BYTES)[0]
        except UnicodeEncodeError:
            pass
    return text.encode("utf-8", "backslashreplace")


def for_terminal(text: str) -> str:
    """One line in which control characters are spelt out. It is fit for a .dss comment too."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def for_dss(name: str) -> str:
    """A name, such as `load.a` or a bus, as one OpenDSS word: quoted only where it must be."""
    if re.fullmatch(r"[^\s,=!\"'(\[{][^\s,=!]*", name) and "//" not in name:
        return name
    if not re.search("[\r\n\x00]", name):
        for opening, closing in ('""', "''", "[]", "{}", "()"):
            if closing not in name:
                return opening + name + closing
    raise InputError(
        f"'{for_terminal(name)}' cannot be written in an OpenDSS script. Rename it.", element=name
    )


def for_csv(text: str) -> str:
    """Text with an apostrophe before whatever a spreadsheet would run as a formula."""
    return _FORMULA.sub(r"\1'", text)


def from_csv(text: str) -> str:
    """The inverse of `for_csv`."""
    return _GUARD.sub(r"\1", text) if "'" in text else text
