// Copy this file into a Unity project that has the GDK package. It has not been compiled against the real SDK.

using System.Threading;
using System.Threading.Tasks;
using Unity.XGamingRuntime;

namespace Entitled
{
    /// <summary>The game must go on dispatching the GDK's task queue, where the keys arrive.</summary>
    public sealed class UnityGdkKeySource : IKeySource
    {
        private readonly XStoreContext store;

        public UnityGdkKeySource(XStoreContext store)
        {
            this.store = store;
        }

        public Task<string> MakeKeyAsync(KeyKind kind, string ticket, string playerId, CancellationToken cancellation)
        {
            // The rest must not run on the game's thread. A failure to start comes to the callback too.
            var key = new TaskCompletionSource<string>(TaskCreationOptions.RunContinuationsAsynchronously);
            if (kind == KeyKind.Purchase)
            {
                SDK.XStoreGetUserPurchaseIdAsync(store, ticket, playerId,
                                                 (result, made) => key.TrySetResult(result < 0 ? "" : made));
            }
            else
            {
                SDK.XStoreGetUserCollectionsIdAsync(store, ticket, playerId,
                                                    (result, made) => key.TrySetResult(result < 0 ? "" : made));
            }
            return key.Task;
        }
    }
}
