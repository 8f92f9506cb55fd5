"""The operator's pages: files that hold no data, and so need no login."""

from importlib.util import find_spec
from pathlib import Path

from fastapi import APIRouter, HTTPException
from fastapi.responses import FileResponse

_FILES = {path.name: path for path in (Path(__file__).parent.parent / "static").iterdir()}
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}

router = APIRouter(include_in_schema=False)


def _file(path: Path, cache: str = "no-cache") -> FileResponse:
    return FileResponse(path, media_type=_TYPES.get(path.suffix), headers={"Cache-Control": cache})


@router.get("/")
async def index() -> FileResponse:
    return _file(_FILES["index.html"])


@router.get("/static/plotly.min.js")
async def plotly() -> FileResponse:
    # Found and not imported: its Python side is large, and of no use here.
    if (package := find_spec("plotly")) is None or package.origin is None:
        raise HTTPException(404, "the package plotly is not installed")
    return _file(Path(package.origin).with_name("package_data") / "plotly.min.js", "max-age=86400")


@router.get("/static/{name}")
async def static(name: str) -> FileResponse:
    if name not in _FILES:
        raise HTTPException(404)
    return _file(_FILES[name])
