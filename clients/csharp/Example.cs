// With `entitled demo` running: Example [ACCOUNT [SERVICE SIMULATOR]]

using System;
using System.Threading.Tasks;
using Entitled;

internal static class Example
{
    private static void Main(string[] arguments)
    {
        string account = arguments.Length > 0 ? arguments[0] : "active";
        string service = arguments.Length > 2 ? arguments[1] : "http://127.0.0.1:8080";
        string simulator = arguments.Length > 2 ? arguments[2] : "http://127.0.0.1:8081";
        PlayAsync(service, new SimulatorKeySource(simulator, account), account).Wait();
    }

    private static async Task PlayAsync(string service, IKeySource keys, string player)
    {
        var options = new ClientOptions { PlayerId = player, OnError = Console.Error.WriteLine };
        using (var client = new EntitledClient(service, keys, options))
        {
            client.Start();
            Console.WriteLine(client.Get("pro").IsEntitled ? "At launch: unlocked" : "At launch: locked");

            // A game would not wait, but listen to client.Changed.
            await client.WaitAsync();
            Answer pro = client.Get("pro");
            Console.WriteLine(pro.IsEntitled ? "After asking: unlocked" : "After asking: locked");
            Console.Write(Message(pro.Advice, client));
        }
    }

    private static string Message(Advice advice, EntitledClient client)
    {
        switch (advice)
        {
        case Advice.Offer:
            return "Get Pro!\n";
        case Advice.MendPayment:
            return "Please check your payment method.\n";
        case Advice.SignInToStore:
            return "Please sign in to the Microsoft Store.\n";
        case Advice.ContactSupport:
            return "Please send this to our support:\n" + client.Diagnostics();
        case Advice.TryLater:
            return "We could not check your purchases just now.\n";
        default:
            return "";
        }
    }
}
