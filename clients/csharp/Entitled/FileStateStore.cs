using System;
using System.IO;
using System.Security.Cryptography;
using System.Text;
using System.Threading;

namespace Entitled
{
    /// <summary>One file per player, in a folder.</summary>
    public sealed class FileStateStore : IStateStore
    {
        private readonly string folder;

        /// <summary>The folder is made when it is first needed.</summary>
        public FileStateStore(string folder)
        {
            this.folder = folder;
        }

        /// <inheritdoc/>
        public string Load(string playerId)
        {
            // Not File.Exists, which also says no of a file that cannot be looked at.
            try
            {
                var sharing = FileShare.ReadWrite | FileShare.Delete;
                using (var reader =
                           new StreamReader(new FileStream(PathOf(playerId), FileMode.Open, FileAccess.Read, sharing)))
                {
                    return reader.ReadToEnd();
                }
            }
            catch (Exception error) when (error is FileNotFoundException || error is DirectoryNotFoundException)
            {
                return null;
            }
        }

        /// <inheritdoc/>
        public void Save(string playerId, string text)
        {
            Directory.CreateDirectory(folder);
            string path = PathOf(playerId);
            string draft = path + ".new";
            using (var file = new FileStream(draft, FileMode.Create, FileAccess.Write, FileShare.None))
            {
                byte[] bytes = Encoding.UTF8.GetBytes(text);
                file.Write(bytes, 0, bytes.Length);
                file.Flush(flushToDisk: true);
            }
            if (File.Exists(path))
            {
                File.Replace(draft, path, destinationBackupFileName: null);
            }
            else
            {
                File.Move(draft, path);
            }
        }

        /// <inheritdoc/>
        public void Delete(string playerId)
        {
            if (Directory.Exists(folder))
            {
                File.Delete(PathOf(playerId) + ".new");
                File.Delete(PathOf(playerId));
            }
        }

        /// <summary>Keeps other windows of the game from saving. The system ends it if this one is killed.</summary>
        internal IDisposable Lock()
        {
            Directory.CreateDirectory(folder);
            for (int attempt = 1;; attempt++)
            {
                FileStream file = null;
                try
                {
                    file = new FileStream(Path.Combine(folder, "lock"), FileMode.OpenOrCreate, FileAccess.Write,
                                          FileShare.None);
                    // Off Windows, Mono keeps to the sharing mode only within one process.
                    file.Lock(0, 1);
                    return file;
                }
                catch (PlatformNotSupportedException) when (file != null)
                {
                    return file;
                }
                catch (IOException)
                {
                    file?.Dispose();
                    if (attempt == 10)
                    {
                        throw;
                    }
                    Thread.Sleep(10);
                }
            }
        }

        // An id may be any text, so it is never a file's name.
        private string PathOf(string playerId)
        {
            using (var sha256 = SHA256.Create())
            {
                byte[] hash = sha256.ComputeHash(Encoding.UTF8.GetBytes(playerId));
                return Path.Combine(folder, BitConverter.ToString(hash, 0, 16).Replace("-", "") + ".json");
            }
        }
    }
}
