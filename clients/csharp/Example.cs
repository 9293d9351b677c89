// With `entitled demo` running: mono Example.exe [ACCOUNT [SERVICE SIMULATOR]]

using System;
using Entitled;

internal static class Example
{
    private static void Main(string[] arguments)
    {
        string account = arguments.Length > 0 ? arguments[0] : "active";
        string service = arguments.Length > 2 ? arguments[1] : "http://127.0.0.1:8080";
        string simulator = arguments.Length > 2 ? arguments[2] : "http://127.0.0.1:8081";

        var keys = new SimulatorKeySource(simulator, account);
        using (var client = new EntitledClient(service, keys, new ClientOptions { PlayerId = account }))
        {
            client.Start();
            Console.WriteLine($"At launch: {client.Get("pro").Access}");

            // A game would not wait, but listen to client.Changed.
            client.WaitAsync().Wait();
            Answer pro = client.Get("pro");
            Console.WriteLine($"After asking: {pro.Access} ({pro.Problem ?? pro.Verdict?.Status})");
        }
    }
}
