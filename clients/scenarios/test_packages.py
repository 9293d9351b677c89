"""What the packages hold, and that the manual names it."""

import re
import unittest
import zipfile
from xml.etree import ElementTree

from clients import unity_meta
from clients.scenarios.stage import BUILT
from harness.processes import ROOT

MANUAL = "".join((ROOT / f"docs/{page}.md").read_text() for page in ["clients", "client-reference"])


def plain(name):
    """The manual gives most names once for both languages: IsEntitled is is_entitled."""
    return name.replace("_", "").lower()


def not_in_the_manual(names):
    prose = re.sub(r"(?s)```.*?```", "", MANUAL)
    named = {plain(word) for code in re.findall(r"`[^`]+`", prose) for word in re.findall(r"\w+", code)}
    return sorted({name for name in names if plain(name) not in named})


class Packages(unittest.TestCase):
    def nuget_package(self):
        [file] = (BUILT / "dotnet/feed").glob("Entitled.*.nupkg")
        return self.enterContext(zipfile.ZipFile(file))

    def test_each_unity_asset_has_a_meta_file_with_its_own_id(self):
        metas = sorted(unity_meta.PACKAGE.rglob("*.meta"))
        self.assertEqual(metas, sorted(map(unity_meta.meta_of, unity_meta.assets())))
        self.assertEqual(len({re.search(r"guid: (\w{32})\n", meta.read_text())[1] for meta in metas}), len(metas))

    def test_the_nuget_package_describes_itself(self):
        package = self.nuget_package()
        self.assertRegex(package.read("Entitled.nuspec").decode(), r"(?s)<readme>README.md<.*<description>Knows")
        self.assertIn(b"EntitledClient", package.read("README.md"))

    def test_the_manual_names_each_public_member_of_the_csharp_library(self):
        documented = ElementTree.parse(self.nuget_package().open("lib/netstandard2.0/Entitled.xml"))
        paths = [member.get("name").split("(")[0].split(".")[1:] for member in documented.iter("member")]
        source = "".join(file.read_text() for file in unity_meta.PACKAGE.glob("*.cs"))
        types = re.findall(r"public (?:sealed )?(?:class|enum|interface) (\w+)", source)
        internal = re.findall(r"internal [^=({]*?(\w+) ?[({]", source)
        names = [path[-1] for path in paths if path[0] in types and path[-1] not in ["#ctor", *internal]]
        self.assertIn("RefreshAsync", names)
        self.assertEqual(not_in_the_manual(names + types), [])

    def test_the_manual_names_each_public_member_of_the_cpp_library(self):
        names = []
        for header in (ROOT / "clients/cpp/include/entitled").glob("*.hpp"):
            public = re.sub(r"(?s)\nprivate:.*?\n};|namespace detail {.*?}|//[^\n]*", "", header.read_text())
            names += re.findall(r"(?m)^(?:class|struct|enum class) (\w+)", public)
            names += re.findall(r"(?m)^(?:    )?(?!using|namespace)[\w\[][^=(\n]* (\w+)(?:\(|;| =|{})", public)
        self.assertIn("poll", names)
        self.assertEqual(not_in_the_manual(names), [])

    def test_the_manuals_lines_that_buy_are_the_ones_that_are_compiled(self):
        for example in ["csharp/Buy.cs", "cpp/buy.cpp"]:
            self.assertIn((ROOT / "clients" / example).read_text(), (ROOT / "docs/selling.md").read_text())
