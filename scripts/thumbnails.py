"""Take the gallery's pictures from the notebooks as `make docs` ran them: python scripts/thumbnails.py"""

import base64
import io

import nbformat
from documents import ROOT
from PIL import Image

for file in sorted((ROOT / "build" / "jupyter_execute" / "generated").glob("*.ipynb")):
    outputs = (output for cell in nbformat.read(file, 4).cells for output in cell.get("outputs", []))
    drawn = next(output.data["image/png"] for output in outputs if "image/png" in output.get("data", {}))
    picture = Image.open(io.BytesIO(base64.b64decode(drawn))).convert("RGB")
    picture.thumbnail((480, 300))
    picture.quantize(256).save(ROOT / "docs" / "thumbnails" / f"{file.stem}.png", optimize=True)
