"""The pages for people."""

from fastapi import Response
from fastapi.openapi.docs import get_swagger_ui_html

from service.routes import make_router

router = make_router("", "pages")


@router.get("/docs", include_in_schema=False)
async def docs() -> Response:
    return get_swagger_ui_html(openapi_url="openapi.json", title="Freshrank API")
