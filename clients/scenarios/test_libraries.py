"""Every scenario runs on each library: C# on Mono and .NET, C++ under each sanitizer, and TypeScript on Node."""

import time

from clients.scenarios import seeded
from clients.scenarios.asking import ByKey, WithToken
from clients.scenarios.saving import DiskFaults, Saving, StartAsync
from clients.scenarios.stage import BUILT, FIXED_LAYOUT
from clients.scenarios.telling import Curl, Telling
from harness.processes import ROOT

DOTNET = str(ROOT / "target/conda/dotnet-sdk/lib/dotnet/dotnet")
COMPILED = ROOT / "clients/typescript/build"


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


class TypeScript(Everywhere, seeded.Seeded):
    language = "typescript"
    game = ["node", str(COMPILED / "test/client/game.js")]
    example = ["node", str(COMPILED / "examples/client.js")]

    def test_a_stopped_client_tells_nobody(self):
        """No change waits for a frame here, so the client is stopped while the answer is on its way."""
        self.network.is_flowing.clear()
        game = self.start("active")
        game.do("stop")
        self.network.is_flowing.set()
        time.sleep(0.7)
        report = game.do()
        assert report["changes"] == report["errors"] == self.saved_files() == []
