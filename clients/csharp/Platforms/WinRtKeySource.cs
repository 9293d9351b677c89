// Copy this file into a UWP, WinUI or WPF app. It has not been compiled against the real SDK.

using System;
using System.Threading;
using System.Threading.Tasks;
using Windows.Services.Store;

namespace Entitled
{
    public sealed class WinRtKeySource : IKeySource
    {
        private readonly StoreContext store = StoreContext.GetDefault();

        /// <summary>For UWP.</summary>
        public WinRtKeySource()
        {
        }

#if !WINDOWS_UWP
        /// <summary>For a desktop app, which must give the Store its window. Call it on the UI thread.</summary>
        public WinRtKeySource(IntPtr window)
        {
            WinRT.Interop.InitializeWithWindow.Initialize(store, window);
        }
#endif

        public Task<string> MakeKeyAsync(KeyKind kind, string ticket, string playerId, CancellationToken cancellation)
        {
            if (kind == KeyKind.Purchase)
            {
                return store.GetCustomerPurchaseIdAsync(ticket, playerId).AsTask(cancellation);
            }
            return store.GetCustomerCollectionsIdAsync(ticket, playerId).AsTask(cancellation);
        }
    }
}
