"""What only the service knows, from its API: the levels that it estimates, and its plan."""

import json
from contextlib import closing
from dataclasses import dataclass, field
from http.client import HTTPConnection, HTTPException
from typing import Any
from urllib.parse import urlsplit


@dataclass(frozen=True)
class Opinion:
    estimates: dict[str, float] = field(default_factory=dict)
    plan: str = ""


def _get(url: str, path: str) -> Any:
    with closing(HTTPConnection(urlsplit(url).netloc, timeout=2)) as connection:
        connection.request("GET", f"/api/v1/{path}")
        return json.load(connection.getresponse())


def ask(url: str) -> Opinion:
    """It blocks. A service that is still starting has no opinion."""
    try:
        tanks, plan = _get(url, "state")["tanks"], _get(url, "plan")
        reasons = (f"{name}: {link['reason']}" for name, link in plan["links"].items() if link["tariff"])
        return Opinion(
            {name: tank["estimate"]["level"] for name, tank in tanks.items() if tank["estimate"]},
            f"Plan for {'; '.join(reasons)}" if plan["made_at"] else "",
        )
    except (OSError, HTTPException, ValueError, KeyError):
        return Opinion()
