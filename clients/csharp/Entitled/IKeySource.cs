using System.Threading;
using System.Threading.Tasks;

namespace Entitled
{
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
        /// <summary>Called on a background thread. To fail, give null or an empty string, or throw.</summary>
        Task<string> MakeKeyAsync(KeyKind kind, string ticket, string playerId, CancellationToken cancellation);
    }
}
