// A game that the scenarios steer: one JSON command a line in, and one JSON reply a line out.

using System;
using System.Collections.Concurrent;
using System.Threading;
using System.Threading.Tasks;
using Entitled;
using Newtonsoft.Json;
using Newtonsoft.Json.Linq;

internal sealed class Game : IKeySource
{
    private readonly ConcurrentQueue<string> changes = new ConcurrentQueue<string>();
    private readonly EntitledClient client;
    private volatile JObject device;

    private Game(JObject first)
    {
        device = first;
        var options = new ClientOptions();
        options.PlayerId = (string)device["player"];
        options.Store = new FileStateStore((string)device["folder"]);
        options.Clock = () => DateTimeOffset.UtcNow.AddSeconds((double)device["clock"]);
        if ((string)device["token"] != "")
        {
            options.PlayerToken =
                _ => Task.FromResult((string)device["token"]);
        }
        client = new EntitledClient((string)device["service"], this, options);
        client.Changed += (name, answer) => changes.Enqueue($"{name} {answer.Access}");
    }

    public Task<string> MakeKeyAsync(KeyKind kind, string ticket, string playerId, CancellationToken cancellation)
    {
        switch ((string)device[kind == KeyKind.Purchase ? "purchase" : "collections"])
        {
        case "empty":
            return Task.FromResult<string>(null);
        case "throws":
            throw new InvalidOperationException("nobody is signed in");
        case "hangs":
            return new TaskCompletionSource<string>().Task;
        default:
            var source = new SimulatorKeySource((string)device["simulator"], (string)device["account"]);
            return source.MakeKeyAsync(kind, ticket, playerId, cancellation);
        }
    }

    private static void Main()
    {
        Game game = null;
        for (string line; (line = Console.ReadLine()) != null;)
        {
            var command = JObject.Parse(line);
            game = game ?? new Game(command);
            game.device = command;
            game.Obey((string)command["do"]);
            Console.WriteLine(game.Report().ToString(Formatting.None));
        }
        game?.client.Dispose();
    }

    private void Obey(string command)
    {
        if (command == "start")
        {
            client.Start();
        }
        else if (command == "refresh")
        {
            client.RefreshAsync();
        }
        else if (command == "sign out")
        {
            client.SignOutAsync().Wait();
        }
    }

    private JObject Report()
    {
        var report = new JObject();
        report["asking"] = client.IsAsking;
        report["signed"] = client.SignedVerdict ?? "";
        report["changes"] = new JArray(changes.ToArray());
        foreach (string name in new[] { "pro", "dlc" })
        {
            Answer answer = client.Get(name);
            report[name] = new JArray(answer.Access.ToString(), answer.Verdict?.Status ?? "", answer.Problem ?? "");
        }
        return report;
    }
}
