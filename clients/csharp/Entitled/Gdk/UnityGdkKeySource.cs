using System.Runtime.InteropServices;
using System.Threading;
using System.Threading.Tasks;
using Unity.XGamingRuntime;

namespace Entitled
{
    /// <summary>The game must go on dispatching the GDK's task queue, where the keys arrive.</summary>
    public sealed class UnityGdkKeySource : IKeySource
    {
        private readonly XStoreContext lentStore;
        private XUserHandle user;

        /// <summary>Uses the game's own context. On a console a suspend ends that, so prefer <see
        /// cref="ForUser"/>.</summary>
        public UnityGdkKeySource(XStoreContext store)
        {
            lentStore = store;
        }

        /// <summary>Makes a Store context for each key. Give the user on Xbox, and null on PC.</summary>
        public static UnityGdkKeySource ForUser(XUserHandle user)
        {
            return new UnityGdkKeySource(null) { user = user };
        }

        /// <inheritdoc/>
        public async Task<string> MakeKeyAsync(KeyKind kind, string ticket, string playerId,
                                               CancellationToken cancellation)
        {
            if (lentStore != null)
            {
                return await MakeWithAsync(lentStore, kind, ticket, playerId);
            }
            int result = SDK.XStoreCreateContext(user, out XStoreContext store);
            if (result < 0)
            {
                throw new ExternalException("XStoreCreateContext failed.", result);
            }
            try
            {
                return await MakeWithAsync(store, kind, ticket, playerId);
            }
            finally
            {
                SDK.XStoreCloseContextHandle(store);
            }
        }

        private static Task<string> MakeWithAsync(XStoreContext store, KeyKind kind, string ticket, string playerId)
        {
            // The rest must not run on the game's thread. A failure to start comes to the callback too.
            var key = new TaskCompletionSource<string>(TaskCreationOptions.RunContinuationsAsynchronously);
            if (kind == KeyKind.Purchase)
            {
                SDK.XStoreGetUserPurchaseIdAsync(store, ticket, playerId, (result, made) => End(key, result, made));
            }
            else
            {
                SDK.XStoreGetUserCollectionsIdAsync(store, ticket, playerId, (result, made) => End(key, result, made));
            }
            return key.Task;
        }

        private static void End(TaskCompletionSource<string> key, int result, string made)
        {
            if (result < 0)
            {
                key.TrySetException(new ExternalException("The GDK made no key.", result));
            }
            else
            {
                key.TrySetResult(made);
            }
        }
    }
}
