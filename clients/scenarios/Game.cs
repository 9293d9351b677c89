// A game that the scenarios steer: one JSON command a line in, and one JSON reply a line out.

using System;
using System.Collections.Concurrent;
using System.Runtime.InteropServices;
using System.Threading;
using System.Threading.Tasks;
using Entitled;
using Newtonsoft.Json;
using Newtonsoft.Json.Linq;

internal sealed class Game : IKeySource
{
    private readonly ConcurrentQueue<string> changes = new ConcurrentQueue<string>();
    private readonly ConcurrentQueue<string> errors = new ConcurrentQueue<string>();
    private readonly MainThread mainThread = new MainThread();
    private readonly EntitledClient client;
    private Task<RefreshOutcome> refresh;
    private Task<Balances> balances;
    private volatile JObject device;

    private Game(JObject first)
    {
        device = first;
        var options = new ClientOptions();
        options.PlayerId = (string)device["player"];
        options.Store = new FileStateStore((string)device["folder"]);
        options.ServiceId = (string)device["service_id"];
        options.OnError = error => errors.Enqueue(error.GetBaseException().Message + " " + error.Message);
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
        string behaviour = (string)device[kind == KeyKind.Purchase ? "purchase" : "collections"];
        if (behaviour.StartsWith("0x"))
        {
            throw new ExternalException("the platform refused", Convert.ToInt32(behaviour, 16));
        }
        switch (behaviour)
        {
        case "empty":
            return Task.FromResult<string>(null);
        case "throws":
            throw new InvalidOperationException("it refused " + ticket);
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

    private static string Word(object value)
    {
        return value.ToString().ToLowerInvariant();
    }

    private void Obey(string command)
    {
        switch (command)
        {
        case "start":
            SynchronizationContext.SetSynchronizationContext(mainThread);
            client.Start();
            break;
        case "start in the background":
            SynchronizationContext.SetSynchronizationContext(mainThread);
            client.StartAsync().Wait();
            break;
        case "refresh":
            refresh = client.RefreshAsync();
            break;
        case "resume":
            client.Resume();
            break;
        case "balances":
            balances = client.GetBalancesAsync();
            break;
        case "sign out":
            client.SignOutAsync().Wait();
            break;
        case "stop":
            client.Dispose();
            break;
        }
    }

    private JObject Report()
    {
        var report = new JObject();
        report["asking"] = client.IsAsking;
        mainThread.RunWhatWasPosted();
        report["customer"] = client.CustomerId ?? "";
        report["signed"] = client.SignedVerdict ?? "";
        report["changes"] = new JArray(changes.ToArray());
        report["errors"] = new JArray(errors.ToArray());
        report["diagnostics"] = client.Diagnostics();
        report["keys"] = client.ExportKeys();
        report["outcome"] = refresh?.IsCompleted == true ? Word(refresh.Result) : "";
        if (balances?.IsCompleted == true)
        {
            report["balances"] =
                new JArray(JObject.FromObject(balances.Result.Quantities), balances.Result.Problem ?? "");
        }
        foreach (string name in new[] { "pro", "dlc", "por" })
        {
            Answer answer = client.Get(name);
            report[name] = new JArray(answer.Access.ToString(), answer.Verdict?.Status ?? "", answer.Problem ?? "");
            var values = new JObject();
            values["entitled"] = answer.IsEntitled;
            values["fresh"] = answer.IsFresh;
            values["advice"] = Word(answer.Advice);
            values["source"] = Word(answer.Source);
            values["status"] = Word(answer.Verdict?.StatusKind ?? StatusKind.Other);
            values["problem"] = Word(answer.ProblemKind);
            values["cause"] = answer.Cause ?? "";
            values["grant"] = answer.Verdict?.GrantName ?? "";
            values["billing issue"] = answer.Verdict?.BillingIssue ?? false;
            values["paying twice"] = answer.Verdict?.PayingTwice ?? false;
            report[name + " values"] = values;
        }
        return report;
    }

    // As in a UI, what is posted waits for the next frame.
    private sealed class MainThread : SynchronizationContext
    {
        private readonly ConcurrentQueue<Action> posted = new ConcurrentQueue<Action>();

        public override void Post(SendOrPostCallback callback, object state)
        {
            posted.Enqueue(() => callback(state));
        }

        public void RunWhatWasPosted()
        {
            while (posted.TryDequeue(out Action action))
            {
                action();
            }
        }
    }
}
