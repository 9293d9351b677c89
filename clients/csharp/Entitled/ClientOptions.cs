using System;
using System.IO;
using System.Net.Http;
using System.Threading;
using System.Threading.Tasks;

namespace Entitled
{
    public sealed class ClientOptions
    {
        /// <summary>Your id for the player, under which their state is saved. Required with a token.</summary>
        public string PlayerId { get; set; }

        /// <summary>Gives a current token of your own sign-in. Without it, the client checks by key.</summary>
        public Func<CancellationToken, Task<string>> PlayerToken { get; set; }

        /// <summary>By default, files in the user's local application data.</summary>
        public IStateStore Store { get; set; }

        /// <summary>How long a yes with no end stands without word from the service.</summary>
        public TimeSpan OfflineLimit { get; set; } = TimeSpan.FromDays(30);

        /// <summary>For a proxy or a network stack of your own. It must not follow redirects.</summary>
        public HttpMessageHandler Http { get; set; }

        /// <summary>The device's clock, for tests to replace.</summary>
        public Func<DateTimeOffset> Clock { get; set; } = () => DateTimeOffset.UtcNow;

        /// <summary>Hears of exceptions from the store, the key source, the network and listeners.</summary>
        public Action<Exception> OnError { get; set; }

        /// <summary>A copy with every default filled in.</summary>
        internal ClientOptions Completed(Uri service)
        {
            if (PlayerToken != null && string.IsNullOrEmpty(PlayerId))
            {
                throw new ArgumentException("PlayerToken needs a PlayerId, or players would share their answers.");
            }
            string appData = Environment.GetFolderPath(Environment.SpecialFolder.LocalApplicationData);
            string folder =
                Path.Combine(appData, "entitled", Uri.EscapeDataString(service.Host + service.AbsolutePath));
            var copy = (ClientOptions)MemberwiseClone();
            copy.PlayerId = string.IsNullOrEmpty(PlayerId) ? "player" : PlayerId;
            copy.Store = Store ?? new FileStateStore(folder);
            return copy;
        }
    }
}
