namespace Entitled
{
    /// <summary>What an HRESULT from making a key means.</summary>
    internal sealed class Hint
    {
        private const uint WindowsFacility = 0x8007;
        private const uint HttpFacility = 0x8019;
        private static readonly Hint Unreachable = new Hint(Advice.TryLater, "the Store cannot be reached");

        private Hint(Advice advice, string text, bool refusesTicket = false)
        {
            Advice = advice;
            Text = text;
            RefusesTicket = refusesTicket;
        }

        public Advice Advice { get; }

        public string Text { get; }

        /// <summary>The Store has refused the ticket, so another one may work.</summary>
        public bool RefusesTicket { get; }

        /// <summary>Null for one that is not known.</summary>
        public static Hint For(int hresult)
        {
            switch ((uint)hresult)
            {
            case 0x80070525:
                return new Hint(Advice.SignInToStore, "nobody is signed in to the Microsoft Store");
            case 0x803F6107:
                return new Hint(Advice.ContactSupport, "this account has no licence for the game in this sandbox");
            case 0x80073D54:
                return new Hint(Advice.ContactSupport, "the app is not running from its package");
            case 0x80070578:
                return new Hint(Advice.ContactSupport, "the Store was given no valid window");
            case 0x800701AB:
                return new Hint(Advice.ContactSupport, "the process has no task queue, so the key source needs one");
            case 0x80072F8F:
                return new Hint(Advice.TryLater, "no secure connection to the Store; the device's clock may be wrong");
            case 0x89245301:
                return Unreachable;
            case 0x89245302:
                return new Hint(Advice.TryLater, "the Store has answered with an error");
            default:
                return ForFamily((uint)hresult >> 16, hresult & 0xFFFF);
            }
        }

        private static Hint ForFamily(uint facility, int code)
        {
            if (facility == HttpFacility)
            {
                bool isRefusal = code >= 400 && code < 500 && code != 408 && code != 429;
                Advice advice = isRefusal ? Advice.ContactSupport : Advice.TryLater;
                return new Hint(advice, $"the Store has answered HTTP {code}", isRefusal);
            }
            // The errors of Windows' sockets and of its HTTP stacks.
            return facility == WindowsFacility && code >= 10000 && code < 13000 ? Unreachable : null;
        }
    }
}
