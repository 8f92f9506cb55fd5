"""Keeps secrets out of the errors that quote a site file."""

import re
from itertools import takewhile

# A Modbus device's URL holds no secret, and its errors are of little use without it.
_SECRET = re.compile(
    r"(?<![a-z0-9+])(?!(?:(?:rtu|ascii)\+)?(?:tcp|udp|tls|rtu|ascii)://)[a-z0-9+]{1,32}://"
    r"|(?<![\w+])\w{2,32}:(?!//)(?=[^\s\"']{0,300}@)"  # mistyped, but with a login
    r"|\b(?:password|webhook|heartbeat)[\"']?\s*=\s*+(?![\"']?[a-z]+://)",
    re.IGNORECASE,
)
_TELLTALE = 6  # characters of a secret; fewer could as well belong to an example in the remedy


def redacted(text: str) -> str:
    """Up to where a secret may begin. Nothing says where a mistyped one ends."""
    return f"{text[: found.end()]}..." if (found := _SECRET.search(text)) else text


def redacted_value(value: object) -> object:
    if isinstance(value, list):
        return [redacted_value(item) for item in value]
    if isinstance(value, dict):
        return {
            redacted(key): "..." if redacted(f"{key}=").endswith("=...") else redacted_value(item)
            for key, item in value.items()
        }
    return redacted(value) if isinstance(value, str) else value


def without_quote(message: str, given: object) -> str:
    """`message` without the secret in `given`, which it may quote whole, cut short or with escapes."""
    for text in (repr(given)[1:-1], str(given)):
        if found := _SECRET.search(text):
            start, secret = found[0], text[found.end() :]
            head, *tails = message.split(start)
            for tail in tails:
                quoted = sum(takewhile(bool, map(str.__eq__, tail, secret)))
                is_quote = quoted and quoted >= min(_TELLTALE, len(secret))
                head += f"{start}...{tail[quoted:]}" if is_quote else start + tail
            message = head
    return message
