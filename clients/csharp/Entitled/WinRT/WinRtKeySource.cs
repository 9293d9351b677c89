// Unity defines the first for UWP, and the NuGet package the second, in a project for Windows.
#if ENABLE_WINMD_SUPPORT || ENTITLED_WINRT

using System;
using System.Runtime.InteropServices;
using System.Threading;
using System.Threading.Tasks;
using Windows.ApplicationModel.Store;
using Windows.Foundation;
using Windows.Services.Store;

namespace Entitled
{
    /// <summary>Keys for a packaged UWP, WinUI, WPF or Windows Forms app.</summary>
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
#if NET5_0_OR_GREATER
            WinRT.Interop.InitializeWithWindow.Initialize(store, window);
#else
            ((IInitializeWithWindow)(object)store).Initialize(window);
#endif
        }

        [ComImport, Guid("3E68D4BD-7135-4D10-8018-9FB6D9F33FA1"), InterfaceType(ComInterfaceType.InterfaceIsIUnknown)]
        private interface IInitializeWithWindow
        {
            void Initialize(IntPtr window);
        }
#endif

        /// <inheritdoc/>
        public async Task<string> MakeKeyAsync(KeyKind kind, string ticket, string playerId,
                                               CancellationToken cancellation)
        {
            bool isPurchase = kind == KeyKind.Purchase;
            string key = await ResultOf(isPurchase ? store.GetCustomerPurchaseIdAsync(ticket, playerId)
                                                   : store.GetCustomerCollectionsIdAsync(ticket, playerId),
                                        cancellation);
            if (!string.IsNullOrEmpty(key))
            {
                return key;
            }
            // StoreContext can give an empty key with no error. The older API then works, or says why not.
            return await ResultOf(isPurchase ? CurrentApp.GetCustomerPurchaseIdAsync(ticket, playerId)
                                             : CurrentApp.GetCustomerCollectionsIdAsync(ticket, playerId),
                                  cancellation);
        }

        // In place of AsTask, for which .NET Framework needs a further assembly.
        private static async Task<string> ResultOf(IAsyncOperation<string> operation, CancellationToken cancellation)
        {
            var ended = new TaskCompletionSource<AsyncStatus>(TaskCreationOptions.RunContinuationsAsynchronously);
            operation.Completed = (_, status) => ended.TrySetResult(status);
            using (cancellation.Register(() => ended.TrySetCanceled()))
            {
                await ended.Task;
            }
            // This throws the operation's error, with its HRESULT.
            return operation.GetResults();
        }
    }
}

#endif
