"""One attempt to send something: a letter through Apprise, or a request over HTTP.

What a library or a server says of a failure may quote the URL. So none of it is passed on: it is only
searched for signs of the usual causes, which are then told in words of our own.
"""

import http.client
import logging
import mimetypes
import os
import re
import threading
import warnings
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING
from urllib.parse import urlsplit, urlunsplit

from controller.site.secret_urls import SecretUrl, is_web_address

if TYPE_CHECKING:
    from apprise import Apprise

TIMEOUT = 10.0

_CAUSES = {
    r"Connection refused": "the connection was refused",
    r"Name or service not known|name resolution|No address associated": "the server's name cannot be found",
    r"unreachable|No route": "the network is out of reach",
    r"CERTIFICATE_VERIFY_FAILED": "the server's certificate is not trusted",
    r"\[SSL|STARTTLS": "the server does not offer the encryption that the URL asks for",
    r"timed out|Timeout": "the server did not answer in time",
    r"\b53[045], b|AUTH extension|error=40[13]\b": "the server refused the login",
    r"\b55\d, b": "the server refused the sender or a recipient",
    r"error=(?P<status>[45]\d\d)\b": "the server answered with HTTP {status}",
    r"reset by peer|unexpectedly closed|closed connection|Broken pipe": "the server closed the connection",
}
_TALKATIVE = ("apprise", "urllib3", "requests", "requests_oauthlib", "oauthlib")
# Chat services act on these even in plain text, and mail programs decode the last in a subject.
_ACTIVE = re.compile(r"(@(?=[\w&])|<(?=[!@#]|\w+:)|=(?=\?))")
_MARKUP = re.compile(r"[<>*`~|\\\[\]&]|(?<![^\W_])_|_(?![^\W_])")


@dataclass(frozen=True, kw_only=True)
class Letter:
    """Plain text. Each service gets it escaped for its own markup."""

    subject: str
    text: str
    attachments: Mapping[str, bytes] = field(default_factory=dict)
    """By file name. A service that takes none gets the text alone."""


class Undelivered(Exception):
    """Its text is the cause, and holds no secret."""

    def __init__(self, cause: str, *, for_good: bool = False, perhaps_in_part: bool = False) -> None:
        super().__init__(cause)
        self.for_good, self.perhaps_in_part = for_good, perhaps_in_part


class _Overheard(logging.Handler):
    """What the libraries have logged on this thread."""

    def emit(self, record: logging.LogRecord) -> None:
        if (lines := getattr(_attempt, "lines", None)) is not None:
            lines.append(record.getMessage())


_attempt = threading.local()


@cache
def _hush_libraries() -> None:
    for name in _TALKATIVE:
        logger = logging.getLogger(name)
        logger.propagate = False
        logger.addHandler(_Overheard() if name == "apprise" else logging.NullHandler())
        warnings.filterwarnings("ignore", module=name)
    logging.getLogger("apprise").setLevel(logging.DEBUG)  # only there does it give the cause


def _cause(said: str) -> str:
    for sign, words in _CAUSES.items():
        if found := re.search(sign, said):
            return words.format_map(found.groupdict())
    return "the service did not take the message"


def inert(text: str) -> str:
    """It reads the same, but mentions nobody and holds no control character other than line ends."""
    joiners = "\n\u200c\u200d"
    return _ACTIVE.sub("\\1\u200b", "".join(c if c.isprintable() or c in joiners else " " for c in text))


def _revealed(url: SecretUrl) -> str:
    if not (text := url.reveal(os.environ)):
        raise Undelivered(f"the variable {url.variable} is not set")
    return text


def open_service(url: SecretUrl) -> "Apprise":
    """Contacts nobody. Raises Undelivered if Apprise cannot use the URL."""
    _hush_libraries()
    from apprise import Apprise, AppriseAsset, OverflowMode

    # With a time limit or in parallel, Apprise would send from a pool whose threads hold up the exit.
    asset = AppriseAsset(
        app_id="Stillwell",
        app_desc="Stillwell",
        async_mode=False,
        service_timeout=0,
        interpret_escapes=False,
        interpret_emojis=False,
        image_url_mask="",
        image_url_logo="",
        image_path_mask=False,
    )
    text = _revealed(url)
    try:
        service = Apprise.instantiate(text, asset=asset)
    except Exception:  # some of its parsers raise, and quote what they were given
        service = None
    if service is None:
        raise Undelivered("Apprise does not know this service, or the URL lacks a part that it needs")
    if "overflow=" not in text:  # or a text message would be cut short, or refused
        service.overflow_mode = OverflowMode.SPLIT
    return Apprise(service, asset=asset)


def send_letter(url: SecretUrl, letter: Letter) -> None:
    """Blocks. Raises Undelivered."""
    sender = open_service(url)
    from apprise import AppriseAttachment, NotifyFormat
    from apprise.attachment.memory import AttachMemory

    service, files = sender[0], AppriseAttachment()
    for name, data in letter.attachments.items() if service.attachment_support else ():
        name = re.sub(r"[^\w.-]+", "-", name)
        kind = mimetypes.guess_type(name)[0]
        files.add(AttachMemory(content=data, name=name, mimetype=kind))  # type: ignore[no-untyped-call]
    subject, text = " ".join(inert(letter.subject).split()), inert(letter.text)
    # Apprise escapes the text, but hands a title on as it is.
    if service.title_maxlen > 0 and _MARKUP.search(subject):
        subject, text = " ".join(_MARKUP.sub(" ", subject).split()), f"{subject}\n{text}"
    _attempt.lines = lines = list[str]()
    try:
        if sender.notify(title=subject, body=text, body_format=NotifyFormat.TEXT, attach=files or None):
            return
    except Exception as error:
        lines.append(str(error))
    finally:
        _attempt.lines = None
    raise Undelivered(_cause("\n".join(lines)), perhaps_in_part=len(service) > 1)


def web_address(url: SecretUrl) -> str:
    """Raises Undelivered if its variable holds none."""
    if not is_web_address(text := _revealed(url)):
        raise Undelivered(f'the variable {url.variable} does not hold a URL such as "https://HOST/PATH"')
    return text


def request(url: SecretUrl, body: bytes | None = None) -> None:
    """Posts the JSON in `body`, or else gets the page. Blocks. Raises Undelivered."""
    parts = urlsplit(web_address(url))
    connect = http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
    target = urlunsplit(("", "", parts.path or "/", parts.query, ""))
    try:
        with closing(connect(parts.netloc, timeout=TIMEOUT)) as connection:
            if body is None:
                connection.request("GET", target)
            else:
                connection.request("POST", target, body, {"Content-Type": "application/json"})
            status = connection.getresponse().status
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise Undelivered(_cause(str(error))) from None
    if status >= 300:
        may_pass = status >= 500 or status in (408, 429)
        raise Undelivered(f"the server answered with HTTP {status}", for_good=not may_pass)
