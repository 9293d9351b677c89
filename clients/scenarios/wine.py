"""The scenarios on the C++ library as it is built for Windows, under Wine. This is not Windows."""

import os
import subprocess

from clients.scenarios import stage
from clients.scenarios.asking import ByKey, WithToken
from clients.scenarios.saving import Saving
from clients.scenarios.stage import BUILT
from clients.scenarios.telling import Telling
from harness import wine
from harness.nginx import make_certificate
from harness.processes import ROOT


def setUpModule():
    wine.prepare()
    os.environ.update(wine.VARIABLES, WINEPATH=str(ROOT / "target/conda/windows-curl/Library/bin"))
    # Otherwise each launch waits for Wine to start, and Wine's own processes keep the game's output open.
    subprocess.run(["wineserver", "--kill"])
    subprocess.run(["wineserver", "--wait"])
    subprocess.run(["wineserver", "--persistent"], check=True)
    subprocess.run(["wineboot"], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def tearDownModule():
    subprocess.run(["wineserver", "--kill"])


class CppUnderWine(ByKey, WithToken, Saving, Telling, stage.Stage):
    language = "cpp"
    game = ["wine", str(BUILT / "windows/game.exe")]
    example = ["wine", str(BUILT / "windows/library/entitled-example.exe")]

    def test_an_untrusted_certificate_is_named(self):
        # Wine's own TLS accepts any certificate. Given authorities, libcurl checks it itself.
        make_certificate(self.site.folder)
        (self.site.folder / "fullchain.pem").rename(self.site.folder / "another.pem")
        super().test_an_untrusted_certificate_is_named(ca_file="another.pem")

    def test_the_key_sources_for_winrt_and_the_gdk(self):
        for program in ["winrt.exe", "gdk.exe"]:
            assert subprocess.check_output(["wine", BUILT / "platforms" / program], text=True) == "passed\n"

    def test_the_key_program_says_that_it_is_not_packaged_and_keeps_wines_own_error(self):
        def run(**variables):
            command = ["wine", BUILT / "keys/entitled-keys.exe"]
            return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)

        for call in ["purchase", "buy", "offers"]:
            ended = run(ENTITLED_KEY_KIND=call, ENTITLED_TICKET="ticket", ENTITLED_STORE_IDS="9NSIMPRO0001")
            assert (ended.returncode, ended.stdout[:3]) == (2, "0x8")
            assert "not packaged" in ended.stderr and "StoreContext" in ended.stderr
        assert "Expected ENTITLED_TICKET" in run().stderr
