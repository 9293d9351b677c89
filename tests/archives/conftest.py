"""These tests run on what release/build.py has put into the folder ARCHIVES."""

import os
import shutil
from pathlib import Path

import pytest

from harness.processes import Site


@pytest.fixture
def site():
    with Site() as site:
        yield site


@pytest.fixture
def archives():
    return Path(os.environ["ARCHIVES"])


@pytest.fixture
def unpack(site, archives):
    def unpack(platform):
        (archive,) = archives.glob(f"entitled-*-{platform}-*")
        # People's folders have spaces and accents in their names.
        shutil.unpack_archive(archive, site.folder / "Mes téléchargements")
        return next((site.folder / "Mes téléchargements").glob(f"*-{platform}-*"))

    return unpack
