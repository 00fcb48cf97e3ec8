"""What a team would write themselves: FastAPI around `implicit.recommend`.

Run as `python -m benchmarks.peer_app FOLDER PORT`, with one BLAS thread.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import uvicorn
from fastapi import FastAPI
from implicit.cpu.als import AlternatingLeastSquares


def make_app(folder: Path) -> FastAPI:
    stored, seen = np.load(folder / "factors.npz"), sp.load_npz(folder / "seen.npz")
    model: Any = AlternatingLeastSquares(factors=64, num_threads=1)
    model.user_factors, model.item_factors = stored["users"], stored["items"]
    rows = {name: row for row, name in enumerate(stored["user_ids"].tolist())}
    names = stored["item_ids"].tolist()
    app = FastAPI()

    @app.get("/v1/recommend")
    async def recommend(user: str, k: int = 10) -> dict[str, list[dict[str, str | float]]]:
        items, scores = model.recommend(rows[user], seen[rows[user]], N=k)
        pairs = zip(items.tolist(), scores.tolist(), strict=True)
        return {"items": [{"item": names[item], "score": score} for item, score in pairs]}

    return app


if __name__ == "__main__":
    app, port = make_app(Path(sys.argv[1])), int(sys.argv[2])
    uvicorn.run(app, port=port, loop="uvloop", access_log=False, log_level="warning")
