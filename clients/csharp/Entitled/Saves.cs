using System;
using System.IO;
using System.Linq;
using Newtonsoft.Json;
using Newtonsoft.Json.Linq;

namespace Entitled
{
    /// <summary>
    /// What is saved belongs to one player and one service, and only a newer definite answer for them replaces it. So
    /// nothing is written unless what is there has just been read and merged.
    /// </summary>
    internal sealed class Saves
    {
        private const double LongestWait = 30;

        private readonly ClientOptions options;
        private readonly PlayerState state;
        private readonly Log log;
        // This service's part of the file, as last read or written.
        private JToken seen = new JObject();
        private int failures;
        private double retryAt = double.MaxValue;

        public Saves(ClientOptions options, PlayerState state, Log log)
        {
            this.options = options;
            this.state = state;
            this.log = log;
        }

        public bool IsRetryDue => state.Clock.Elapsed() >= retryAt;

        public void Load()
        {
            Try("load", () => ReadAndMerge());
        }

        public void Save()
        {
            if (!Try("save", ReadMergeAndWrite))
            {
                // A folder that cannot be locked may still be read.
                Load();
                return;
            }
            failures = 0;
            retryAt = double.MaxValue;
        }

        private bool Try(string verb, Action action)
        {
            try
            {
                action();
                return true;
            }
            catch (Exception error)
            {
                retryAt = state.Clock.Elapsed() + Math.Min(Math.Pow(2, failures / 2 - 2), LongestWait);
                // Once, and not at each retry.
                if (failures++ == 0)
                {
                    log.Report("saved_state", $"Cannot {verb} the player's state", error);
                }
                return false;
            }
        }

        private void ReadMergeAndWrite()
        {
            if (state.Accounts.All(account => account.Verdicts.Count == 0))
            {
                ReadAndMerge();
                return;
            }
            using ((options.Store as FileStateStore)?.Lock())
            {
                JObject services = ReadAndMerge();
                JObject ours = state.ToJson();
                services[options.ServiceId] = ours;
                var file = new JObject();
                file["player"] = options.PlayerId;
                file["services"] = services;
                options.Store.Save(options.PlayerId, file.ToString(Formatting.None));
                // As it will be read, since a number may not come back exactly.
                seen = Json.Parse(ours.ToString(Formatting.None));
            }
        }

        // Gives the parts of all services.
        private JObject ReadAndMerge()
        {
            JObject file = Json.Parse(Read());
            if (file.Text("player") != options.PlayerId)
            {
                file = new JObject();
            }
            var services = file["services"] as JObject ?? new JObject();
            // The first format named no service, so its file goes to the first one that opens it.
            JToken saved = services[options.ServiceId] ?? file;
            Merge.Into(state, saved, seen);
            seen = saved;
            return services;
        }

        private string Read()
        {
            try
            {
                return options.Store.Load(options.PlayerId);
            }
            catch (Exception error) when (error is FileNotFoundException || error is DirectoryNotFoundException)
            {
                return null;
            }
        }
    }
}
