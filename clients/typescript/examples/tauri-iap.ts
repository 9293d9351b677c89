import { purchase } from "@choochmeque/tauri-plugin-iap-api";
import type { Shop } from "entitled/client";
import { tauriKeys } from "entitled/client/tauri";

export const shop: Shop = async (request) => {
  if (request.kind === "offers") return tauriKeys().shop(request);
  try {
    await purchase(request.storeId, "subs");
    return "bought";
  } catch (error) {
    if (String(error).includes("purchaseNotCompleted")) return "cancelled";
    throw error;
  }
};
