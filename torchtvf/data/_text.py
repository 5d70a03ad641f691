"""Text files as people save them: any Unicode encoding, any line ends, any common delimiter."""

import codecs
import csv
import io
import os
import re
from typing import Any, NamedTuple

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_BINARY = {b"PK\x03\x04": "a zip or xlsx", b"\xd0\xcf\x11\xe0": "an xls", b"\x1f\x8b": "a gzip"}
# Bytes that were not valid UTF-8. They matter only where a reader needs the letters.
UNDECODED = re.compile("[\udc80-\udcff]")

Row = tuple[int, list[str]]  # a line's number, and its trimmed cells


class Text(NamedTuple):
    name: str
    content: str

    def error(self, line: int | None, message: str) -> ValueError:
        where = self.name if line is None else f"{self.name}, line {line}"
        return ValueError(UNDECODED.sub("?", f"{where}: {message}"))

    def rows(self, delimiter: str, content: str | None = None) -> list[Row]:
        """The rows that hold anything. A space as delimiter stands for any run of blanks."""
        content = self.content if content is None else content
        if delimiter == " ":
            content = re.sub(r"(?m)^ | $", "", re.sub(r"[^\S\n]+", " ", content))
        reader = csv.reader(io.StringIO(content), delimiter=delimiter, skipinitialspace=True)
        rows, line, limit = [], 1, csv.field_size_limit(len(content) + 1)
        try:
            for cells in reader:
                cells = [cell.strip() for cell in cells]
                if any(cells) and not cells[0].startswith("#"):
                    rows.append((line, cells))
                line = reader.line_num + 1
        finally:
            csv.field_size_limit(limit)
        return rows


def read_text(path: Any, megabytes: int, encoding: str | None = None) -> Text:
    """From a path or an open file of at most that size."""
    limit = megabytes * 10**6
    if isinstance(path, str | os.PathLike):
        name = os.fspath(path)
        with open(os.path.expanduser(name), "rb") as file:
            raw = file.read(limit + 1)
    elif hasattr(path, "read"):
        name, raw = str(getattr(path, "name", "the file")), path.read(limit + 1)
    else:
        raise TypeError(f"path is {path!r:.60}. Give a file's path, or an open file.")
    text = Text(name, "")
    if len(raw) > limit:
        raise text.error(None, f"it is over the limit of {megabytes} MB. Split it, or thin it out.")
    content = raw if isinstance(raw, str) else _decode(raw, encoding, text)
    # Joined files carry a mark each, and DOS ended its files with a Ctrl-Z.
    content = re.sub(r"\r+\n?", "\n", re.sub("[\ufeff\u200b]", "", content).rstrip("\x1a\x00"))
    if "\x00" in content:
        raise text.error(None, "it is not a text file. Export it as plain text or CSV.")
    if not content.strip():
        raise text.error(None, "it is empty. Check that it was downloaded whole.")
    return Text(name, content)


def _decode(raw: bytes, encoding: str | None, text: Text) -> str:
    for magic, kind in _BINARY.items():
        if raw.startswith(magic):
            raise text.error(None, f"it is {kind} file. Unpack it, or save it as CSV.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if encoding is None and max(even, odd) > len(raw[:400]) / 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return raw.decode(encoding) if encoding else raw.decode("utf-8", "surrogateescape")
    except UnicodeDecodeError as error:
        cause = f"byte {error.start} is not valid {encoding}. Save the file as UTF-8."
        raise text.error(None, cause) from None
