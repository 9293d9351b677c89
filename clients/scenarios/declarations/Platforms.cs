// The least of WinRT and of Unity's GDK package that the key sources need to compile. Nothing here runs.

using System;
using System.Threading;
using System.Threading.Tasks;

namespace Windows.Services.Store
{
    public interface IAsyncOperation<T>
    {
        Task<T> AsTask(CancellationToken cancellation);
    }

    public abstract class StoreContext
    {
        public static StoreContext GetDefault() => throw new NotSupportedException();

        public abstract IAsyncOperation<string> GetCustomerPurchaseIdAsync(string ticket, string userId);

        public abstract IAsyncOperation<string> GetCustomerCollectionsIdAsync(string ticket, string userId);
    }
}

namespace WinRT.Interop
{
    public static class InitializeWithWindow
    {
        public static void Initialize(object target, IntPtr window) => throw new NotSupportedException();
    }
}

namespace Unity.XGamingRuntime
{
    public sealed class XStoreContext
    {
    }

    public delegate void KeyMade(int hresult, string token);

    public static class SDK
    {
        public static int XStoreGetUserPurchaseIdAsync(XStoreContext store, string ticket, string userId, KeyMade done)
        {
            throw new NotSupportedException();
        }

        public static int XStoreGetUserCollectionsIdAsync(XStoreContext store, string ticket, string userId,
                                                          KeyMade done)
        {
            throw new NotSupportedException();
        }
    }
}
