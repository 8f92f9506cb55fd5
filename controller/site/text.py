"""The one place where users' text files are decoded, however they were saved."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from controller.site.errors import Problem, SiteError
from controller.site.redaction import redacted

MAX_BYTES = 32 * 2**20
MAX_NESTING = 16

_MARKS = (  # UTF-32 first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
# No word of a western language has this, but Cyrillic, Greek or Chinese read as Windows-1252 is all this.
_OTHER_CODE_PAGE = re.compile(r"^[^#\n]*?[^\x00-\x7f]{4}", re.MULTILINE)
_STRING_OR_COMMENT = re.compile(r""""(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*""")
_HEX_ADDRESS = re.compile(
    rf"""(?<![\w-])((["']?)(?:address|read_back)\2[ \t]*=[ \t]*)(0x\w+)|{_STRING_OR_COMMENT.pattern}""",
    re.IGNORECASE,
)
_DEEP_KEY = re.compile(rf"\.(?:[\w \t-]*+\.){{{MAX_NESTING}}}")


def _refuse(path: Path, message: str) -> SiteError:
    return SiteError(path, [Problem("", message)])


def decode_exactly(data: bytes) -> str:
    """Each byte of a code page becomes a lone surrogate, so that the text can be saved as it was."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    data = data.removeprefix(codecs.BOM_UTF8)
    text = data.decode("utf-8", "surrogateescape")
    return data.decode("ascii", "surrogateescape") if _is_code_page(text) else text


def as_windows_1252(text: str) -> str:
    return text if text.isascii() else text.translate(_WINDOWS_1252)


def _is_code_page(text: str) -> bool:
    """Of text read as UTF-8. With only a few stray bytes it is UTF-8 that an older editor has added to."""
    if text.isascii():
        return False
    strays = len(text) - len(text.encode("utf-8", "ignore").decode())
    return strays > len(text) - len(text.encode("ascii", "ignore")) - strays


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise _refuse(path, f"cannot be read ({error.strerror}); check the path") from None
    if len(data) > MAX_BYTES:
        raise _refuse(path, f"is larger than the limit of {MAX_BYTES // 2**20} MiB; is it the right file?")
    return data


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)


def decode(data: bytes, path: Path) -> str:
    """The text of a UTF-8, UTF-16, UTF-32 or Windows-1252 file, with plain newlines and composed accents."""
    try:
        text = as_windows_1252(decode_exactly(data)).rstrip("\0\x1a")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text or re.search("[\1-\10]", text[:16]):
        raise _refuse(path, "is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8")
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))


def _too_deep(text: str) -> bool:
    """Checked first, because the parser takes quadratic time on dotted keys and recurses on lists."""
    bare = _STRING_OR_COMMENT.sub("s", text)
    depth = 0
    for bracket in re.finditer(r"[\[\]{}]", bare):
        depth += 1 if bracket[0] in "[{" else -1
        if depth > MAX_NESTING:
            return True
    return bool(_DEEP_KEY.search(bare))


def _syntax_remedy(text: str, error: ValueError) -> str:
    where = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(where[1]) - 1].strip()[:120] if where else ""
    shown = redacted(line)
    if re.search("[\u201c\u201d\u201e\u2018\u2019]", line):
        return f"; use straight quotes in: {shown}"
    if re.search(r'=\s*"[^"]*\\', line):
        return f"; write a Windows path with / or in single quotes, in: {shown}"
    if re.search(r"=\s*(True|TRUE|False|FALSE)\b", line):
        return f"; write true and false in small letters, in: {shown}"
    if re.search(r"=\s*[-+]?\d+,\d+\s*(#|$)", line):
        return f"; a number without quotes takes a decimal point, in: {shown}"
    if re.search(r"=\s*[\d.,]+\s*[A-Za-z%]", line):
        return f'; a quantity goes in quotes, such as "6 m", in: {shown}'
    return f"; mend: {shown}" if line else ""


def plain_spaces(text: str) -> str:
    """No-break and thin spaces become plain ones, and invisible marks go. Both come in with pasted text."""
    return re.sub("[\u200b\u200e\u200f\u2060\ufeff]", "", re.sub("[\u00a0\u2002-\u200a\u202f]", " ", text))


def _quote_hex_addresses(text: str) -> str:
    """TOML would hand on `address = 0xA000` as 40960, which is the Modicon reference of another register."""
    if "0x" not in text.lower():
        return text
    return _HEX_ADDRESS.sub(lambda found: f'{found[1]}"{found[3]}"' if found[3] else found[0], text)


def read_toml(path: Path) -> dict[str, Any]:
    data = read_bytes(path)
    text = plain_spaces(decode(data, path))
    is_bytewise = b"\0" not in data and _is_code_page(data.decode("utf-8", "surrogateescape"))
    if is_bytewise and (garbled := _OTHER_CODE_PAGE.search(text)):
        line = text.count("\n", 0, garbled.start()) + 1
        raise _refuse(path, f"is in a code page other than Windows-1252 (see line {line}); save it as UTF-8")
    if _too_deep(text):
        raise _refuse(path, f"nests deeper than the limit of {MAX_NESTING} levels; is it the right file?")
    try:
        return tomllib.loads(_quote_hex_addresses(text))
    except ValueError as error:
        raise _refuse(path, f"is not valid TOML: {error}{_syntax_remedy(text, error)}") from None
