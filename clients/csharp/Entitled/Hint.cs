namespace Entitled
{
    /// <summary>What an HRESULT from making a key means.</summary>
    internal sealed class Hint
    {
        private Hint(Advice advice, string text)
        {
            Advice = advice;
            Text = text;
        }

        public Advice Advice { get; }

        public string Text { get; }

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
            case 0x80072EE7:
            case 0x80072EFD:
            case 0x89245301:
                return new Hint(Advice.TryLater, "the Store cannot be reached");
            case 0x89245302:
                return new Hint(Advice.TryLater, "the Store has answered with an error");
            default:
                return null;
            }
        }
    }
}
