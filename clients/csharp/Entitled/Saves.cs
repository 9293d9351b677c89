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
        // How often a store that other windows share is read.
        private const double LookEvery = 2;
        // A lock that has failed this often may fail for good, and it is worse never to save than to save without it.
        private const int AttemptsWithTheLock = 3;

        private readonly ClientOptions options;
        private readonly PlayerState state;
        private readonly Log log;
        // This service's part of the file, as last read or written.
        private JToken seen = new JObject();
        // The mark of the player's last sign-out before this launch. Null until it has been read.
        private string signOutAtLaunch;
        private double lookAt = LookEvery;
        private int failures;
        private double retryAt = double.MaxValue;

        public Saves(ClientOptions options, PlayerState state, Log log)
        {
            this.options = options;
            this.state = state;
            this.log = log;
        }

        /// <summary>Another window has signed the player out. Nothing is saved from then on.</summary>
        public bool IsSignedOut { get; private set; }

        // A sign-out saves a new random mark under this id, which tells the player's other windows to stop.
        private string SignOutId => "sign-out " + options.PlayerId;

        // Null for a store of the game's own.
        private FileStateStore SharedStore => options.Store as FileStateStore;

        /// <summary>Tries a failed save again, or looks at what other windows have saved. Gives whether the state may
        /// have changed.</summary>
        public bool DoWhatIsDue()
        {
            double elapsed = state.Clock.Elapsed();
            if (elapsed >= retryAt)
            {
                Save();
                return true;
            }
            if (SharedStore == null || elapsed < lookAt || failures > 0)
            {
                return false;
            }
            lookAt = elapsed + LookEvery;
            JToken before = seen;
            Load();
            return !JToken.DeepEquals(before, seen);
        }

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

        public void Remove()
        {
            using (Lock(isNeeded: false))
            {
                // The keys must go even from a full disk.
                string mark = new JObject { ["mark"] = Guid.NewGuid().ToString() }.ToString();
                Try("share the sign-out of", () => SharedStore?.Save(SignOutId, mark));
                options.Store.Delete(options.PlayerId);
            }
        }

        private IDisposable Lock(bool isNeeded)
        {
            try
            {
                return SharedStore?.Lock();
            }
            catch (Exception) when (!isNeeded)
            {
                return null;
            }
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
            using (Lock(isNeeded: failures < AttemptsWithTheLock))
            {
                JObject services = ReadAndMerge();
                if (IsSignedOut)
                {
                    return;
                }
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
            LookForASignOut();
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

        private void LookForASignOut()
        {
            try
            {
                string mark = SharedStore?.Load(SignOutId) ?? "";
                signOutAtLaunch = signOutAtLaunch ?? mark;
                IsSignedOut |= mark != "" && mark != signOutAtLaunch;
            }
            catch (Exception)
            {
                // A mark that cannot be read must not keep a saved yes from the player.
            }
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
