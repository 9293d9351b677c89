"""Unity ignores a package's file that has no .meta file. `python3 -m clients.unity_meta` writes the missing ones."""

import uuid
from pathlib import Path

PACKAGE = Path(__file__).with_name("csharp") / "Entitled"
IMPORTERS = {
    "": "folderAsset: yes\nDefaultImporter",
    ".asmdef": "AssemblyDefinitionImporter",
    ".cs": "MonoImporter",
    ".json": "PackageManifestImporter",
    ".md": "TextScriptImporter",
}


def meta_of(asset: Path) -> Path:
    return asset.with_name(asset.name + ".meta")


def assets() -> list[Path]:
    """Unity does not look into a folder whose name ends with a tilde."""
    return [path for path in PACKAGE.rglob("*") if path.suffix != ".meta" and "~" not in str(path.relative_to(PACKAGE))]


if __name__ == "__main__":
    for asset in assets():
        if not meta_of(asset).exists():
            importer = IMPORTERS[asset.suffix]
            text = f"fileFormatVersion: 2\nguid: {uuid.uuid4().hex}\n{importer}:\n  externalObjects: {{}}\n"
            meta_of(asset).write_text(text)
