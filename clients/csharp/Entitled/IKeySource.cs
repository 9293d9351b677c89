using System.Threading;
using System.Threading.Tasks;

namespace Entitled
{
    /// <summary>The Store has two kinds of key.</summary>
    public enum KeyKind
    {
        /// <summary>Shows subscriptions.</summary>
        Purchase,
        /// <summary>Shows products.</summary>
        Collections,
    }

    /// <summary>Turns a ticket into a Store ID key for whoever is signed in to the Store.</summary>
    public interface IKeySource
    {
        /// <summary>Called on a background thread. To fail, throw, with the platform's HRESULT if there is one. Null or
        /// an empty string fails too, but says nothing.</summary>
        Task<string> MakeKeyAsync(KeyKind kind, string ticket, string playerId, CancellationToken cancellation);
    }
}
