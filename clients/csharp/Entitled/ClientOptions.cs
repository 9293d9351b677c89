using System;
using System.IO;
using System.Net.Http;
using System.Threading;
using System.Threading.Tasks;

namespace Entitled
{
    /// <summary>All of these can be left out.</summary>
    public sealed class ClientOptions
    {
        /// <summary>Your id for the player, under which their state is saved. Required with a token.</summary>
        public string PlayerId { get; set; }

        /// <summary>Gives a current token of your own sign-in. Without it, the client checks by key.</summary>
        public Func<CancellationToken, Task<string>> PlayerToken { get; set; }

        /// <summary>By default, files in the user's local application data.</summary>
        public IStateStore Store { get; set; }

        /// <summary>Whose answers are saved; by default the address. If the service moves, set it to the old
        /// one.</summary>
        public string ServiceId { get; set; }

        /// <summary>How long a yes with no end stands without word from the service.</summary>
        public TimeSpan OfflineLimit { get; set; } = TimeSpan.FromDays(30);

        /// <summary>For a proxy or a network stack of your own. It must not follow redirects.</summary>
        public HttpMessageHandler Http { get; set; }

        /// <summary>The device's clock, for tests to replace.</summary>
        public Func<DateTimeOffset> Clock { get; set; } = () => DateTimeOffset.UtcNow;

        /// <summary>Hears of every failure with its cause, on any thread. Write it to your log.</summary>
        public Action<Exception> OnError { get; set; }

        internal string Address { get; private set; }

        /// <summary>A copy with every default filled in.</summary>
        internal ClientOptions Completed(Uri service)
        {
            if (PlayerToken != null && string.IsNullOrEmpty(PlayerId))
            {
                throw new ArgumentException("PlayerToken needs a PlayerId, or players would share their answers.");
            }
            var copy = (ClientOptions)MemberwiseClone();
            copy.Address = service.AbsoluteUri.TrimEnd('/');
            copy.ServiceId = string.IsNullOrEmpty(ServiceId) ? copy.Address : Normal(ServiceId).TrimEnd('/');
            copy.PlayerId = string.IsNullOrEmpty(PlayerId) ? "player" : PlayerId;
            copy.Store = Store ?? new FileStateStore(
                                      UsualFolder(string.IsNullOrEmpty(ServiceId) ? service.AbsoluteUri : ServiceId));
            return copy;
        }

        // An old address must come out as it did while it was the address.
        private static string Normal(string serviceId)
        {
            return Uri.TryCreate(serviceId, UriKind.Absolute, out var address) ? address.AbsoluteUri : serviceId;
        }

        private static string UsualFolder(string serviceId)
        {
            bool isAddress = Uri.TryCreate(serviceId, UriKind.Absolute, out var address);
            string name = isAddress ? address.Host + address.AbsolutePath : serviceId;
            string appData = Environment.GetFolderPath(Environment.SpecialFolder.LocalApplicationData);
            return Path.Combine(appData, "entitled", Uri.EscapeDataString(name));
        }
    }
}
