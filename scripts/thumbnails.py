"""Take the gallery's pictures from the site that `make docs` has built: python scripts/thumbnails.py"""

import re

from documents import ROOT
from PIL import Image

SITE = ROOT / "build" / "site"

for notebook in sorted((ROOT / "notebooks").glob("*.ipynb")):
    page = (SITE / "generated" / f"{notebook.stem}.html").read_text(encoding="utf-8")
    first_figure = re.findall(r'src="\.\./(_images/.*?)"', page)[0]
    picture = Image.open(SITE / first_figure).convert("RGB")
    picture.thumbnail((480, 300))
    picture.quantize(256).save(ROOT / "docs" / "thumbnails" / f"{notebook.stem}.png", optimize=True)
