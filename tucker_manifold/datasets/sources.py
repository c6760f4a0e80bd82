"""Where the real data sets come from. Most state no licence, so none is shipped."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path
from urllib.parse import quote

from ..extras import require

HOST = "https://raw.githubusercontent.com"
_PAPER = "qhengncsu/TuckerL2E/3c0cf2cb38067435a5cf1e69e98c50721260f9bb/RGrad/Real Data Analysis"
FOLDERS = {
    "trade": f"{_PAPER}/International Trade",
    "coauthors": f"{_PAPER}/Statistician Network",
    "kinship": "gzupanda/HRESCAL/a22ad2e2c9922ae9d2a15e3904709cef46ace7f0/data",
    "hangzhou": "xinychen/transdim/99a31275f12504f59b0c3d3debd50fea92b2e973"
    "/datasets/Hangzhou-data-set",
    "events": "numenta/NAB/ea702d75cc2258d9d7dd35ca8e5e2539d71f3140/data/realKnownCause",
}
SHA256 = {
    "trade/Country_region.csv": (
        "850a432b5b8ecc89d800901572a0776606010d2b471c3dcec5f4f74d2862e970"
    ),
    "trade/it4tnsr_notime.mat": (
        "488c228aa481f4ee3d2c64fe5a22caa9dadf0c682607b01cd3e1ae949238653f"
    ),
    "coauthors/Adj_nodummy.mat": (
        "5d94d01217e4baea575afcc747157dce804d2c7d59e98f57b0715a60de768bb1"
    ),
    "coauthors/IDX_to_authors.mat": (
        "bac45395bee6fedaed68b08d2b99620c46f2e700cb25f265f5c71091c5e16836"
    ),
    "coauthors/authorList.txt": (
        "b188e98e85d9d52ce035364a413e081a5cbd056d34676b1490053616528df2bb"
    ),
    "kinship/alyawarradata.mat": (
        "0e3b39e139291e4efd5e62faa55896ca96c70cd0c925da0d0a3b92d330883cb0"
    ),
    "hangzhou/tensor.mat": ("55891c7e102a8352f3c8022f79bc588ae77a68625a565d79ed8aaadbf8e9202d"),
    "events/nyc_taxi.csv": "d8fa6f7f0734bf5c8be12c52a94e20a82664c397d9dec4449156bd453d32856d",
}


def fetch(name: str) -> Path:
    """Return the checked local copy of a file, downloading it on first use.

    When ``TUCKER_MANIFOLD_DATA`` names a folder, the file is read from there and
    nothing is downloaded.
    """
    folder = os.environ.get("TUCKER_MANIFOLD_DATA")
    if folder:
        path = Path(folder) / name
        if not path.is_file():
            raise FileNotFoundError(
                f"{path} does not exist. Put it there, or unset TUCKER_MANIFOLD_DATA to download."
            )
        if hashlib.sha256(path.read_bytes()).hexdigest() != SHA256[name]:
            raise ValueError(f"{path} has the wrong SHA-256 hash. Replace it with a fresh copy.")
        return path
    pooch = require("pooch", "Downloading a data set")
    group, file = name.split("/")
    url = f"{HOST}/{quote(FOLDERS[group])}/{file}"
    cache = pooch.os_cache("tucker_manifold") / group
    try:
        return Path(pooch.retrieve(url, f"sha256:{SHA256[name]}", fname=file, path=cache))
    except OSError as error:
        raise OSError(
            f"Could not download {url} ({error}). To work offline, save it as {name} in a "
            "folder, and set TUCKER_MANIFOLD_DATA to that folder."
        ) from error
