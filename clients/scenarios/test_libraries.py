"""Every scenario runs on each library: C# on Mono and .NET, and C++ under each sanitizer."""

from clients.scenarios import seeded
from clients.scenarios.asking import ByKey, WithToken
from clients.scenarios.saving import DiskFaults, Saving, StartAsync
from clients.scenarios.stage import BUILT, FIXED_LAYOUT
from clients.scenarios.telling import Curl, Telling
from harness.processes import ROOT

DOTNET = str(ROOT / "target/conda/dotnet-sdk/lib/dotnet/dotnet")


class Everywhere(ByKey, WithToken, Saving, Telling, DiskFaults):
    pass


class Mono(Everywhere, StartAsync, seeded.Seeded):
    language = "csharp"
    game = ["mono", str(BUILT / "mono/Game.exe")]
    example = ["mono", str(BUILT / "mono/Example.exe")]


class Dotnet(Everywhere, StartAsync, seeded.Seeded):
    language = "csharp"
    game = [DOTNET, str(BUILT / "dotnet/Game/Game.dll")]
    example = [DOTNET, str(BUILT / "dotnet/Example/Example.dll")]


class CppWithAddressSanitizer(Everywhere, Curl, seeded.Seeded):
    language = "cpp"
    game = [*FIXED_LAYOUT, str(BUILT / "address/game")]
    example = [*FIXED_LAYOUT, str(BUILT / "address/library/entitled-example")]


class CppAsInUnrealWithThreadSanitizer(Everywhere, Curl, seeded.Seeded):
    language = "cpp"
    game = [*FIXED_LAYOUT, str(BUILT / "thread/game")]
    example = [*FIXED_LAYOUT, str(BUILT / "thread/library/entitled-example")]
