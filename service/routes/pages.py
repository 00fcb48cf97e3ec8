"""The pages for people: the console, the API reference, and the files that they load."""

from importlib.resources import files
from pathlib import Path

from fastapi import Request, Response

from freshrank.service.http import answers
from freshrank.service.http.problems import ProblemError
from freshrank.service.routes import make_router

router = make_router("", "pages", "nothing")

_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_FOLDERS = Path(__file__).parent.parent / "console", files("fastapi_swagger.resources")
_FILES = {
    file.name: file
    for folder in _FOLDERS
    for file in folder.iterdir()
    if Path(file.name).suffix in _MEDIA_TYPES
}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; img-src 'self'"
)
# The console shows the catalogue's pictures. With trusted types, the browser refuses to turn any
# string into markup, as `innerHTML` would.
_CONSOLE = f"{_POLICY} http: https:; require-trusted-types-for 'script'; trusted-types 'none'"


def _file(name: str, policy: str = _CONSOLE) -> Response:
    headers = {"Cache-Control": "no-cache", "Referrer-Policy": "same-origin"}
    headers["Content-Security-Policy"] = policy
    return Response(_FILES[name].read_bytes(), 200, headers, _MEDIA_TYPES[Path(name).suffix])


@router.get("/", include_in_schema=False)
async def console() -> Response:
    return _file("index.html")


@router.get("/docs", include_in_schema=False)
async def docs() -> Response:
    return _file("docs.html", f"{_POLICY} data:")


@router.get("/openapi.json", include_in_schema=False)
async def openapi(request: Request) -> Response:
    return answers.json(request.app.openapi())


@router.get("/console/{name}", include_in_schema=False)
async def asset(name: str) -> Response:
    if name not in _FILES or name.endswith(".html"):
        raise ProblemError(404, "name: the console has no such file; open / instead")
    return _file(name)
