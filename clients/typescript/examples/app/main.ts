// Electron's main process, against `entitled demo`. In the Store, leave `keys` out.
import { fileURLToPath } from "node:url";
import { app, BrowserWindow, shell } from "electron";
import { simulatorKeys } from "entitled/client";
import { electronClient, preload, serveBridge } from "entitled/client/electron";

const { ACCOUNT = "active", SERVICE = "http://127.0.0.1:8080", SIMULATOR = "http://127.0.0.1:8081" } = process.env;

void app.whenReady().then(async () => {
  const window = new BrowserWindow({ webPreferences: { preload } });
  const client = electronClient({
    address: SERVICE,
    window,
    keys: simulatorKeys(SIMULATOR, ACCOUNT),
    playerId: ACCOUNT,
  });
  // The page's one link opens in the player's own browser.
  window.webContents.setWindowOpenHandler(({ url }) => {
    if (url === "https://account.microsoft.com/services") void shell.openExternal(url);
    return { action: "deny" };
  });
  serveBridge(window.webContents, client);
  await client.start();
  await window.loadFile(fileURLToPath(new URL("../../../examples/app/index.html", import.meta.url)));
});
