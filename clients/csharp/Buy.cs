using System;
using System.Threading.Tasks;
using Entitled;
using Windows.Services.Store;

internal static class Shop
{
    // Call it on the UI thread. A desktop app must first give the context its window, with InitializeWithWindow.
    public static async Task<StorePurchaseResult> BuyAsync(StoreContext store, EntitledClient client, string storeId)
    {
        try
        {
            return await store.RequestPurchaseAsync(storeId);
        }
        finally
        {
            // Even a dialog that fails may have taken the money.
            await client.RefreshAsync();
        }
    }
}
