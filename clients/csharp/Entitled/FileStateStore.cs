using System;
using System.IO;
using System.Security.Cryptography;
using System.Text;
using System.Threading;

namespace Entitled
{
    /// <summary>One file per player, in a folder. A text is written to a draft, which then takes the file's place. A
    /// whole draft that is still there is newer than the file.</summary>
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
                return WholeDraftOf(PathOf(playerId)) ?? Read(PathOf(playerId));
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
            string leftOver = WholeDraftOf(path);
            if (leftOver != null)
            {
                PutDraftInPlace(path, leftOver);
            }
            Write(path + ".new", text);
            PutDraftInPlace(path, text);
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

        private static bool IsOfTheDisk(Exception error)
        {
            return error is IOException || error is UnauthorizedAccessException;
        }

        private static string Read(string path)
        {
            var sharing = FileShare.ReadWrite | FileShare.Delete;
            using (var reader = new StreamReader(new FileStream(path, FileMode.Open, FileAccess.Read, sharing)))
            {
                return reader.ReadToEnd();
            }
        }

        private static string WholeDraftOf(string path)
        {
            try
            {
                string text = File.Exists(path + ".new") ? Read(path + ".new") : null;
                return Json.Parse(text).HasValues ? text : null;
            }
            catch (Exception error) when (IsOfTheDisk(error))
            {
                return null;
            }
        }

        // On some PCs, every rename in a Store package's folders fails. The draft then stays until it has been copied.
        private static void PutDraftInPlace(string path, string text)
        {
            string draft = path + ".new";
            try
            {
                if (File.Exists(path))
                {
                    File.Replace(draft, path, destinationBackupFileName: null);
                }
                else
                {
                    File.Move(draft, path);
                }
            }
            catch (Exception error) when (IsOfTheDisk(error))
            {
                Write(path, text);
                DeleteIfPossible(draft);
            }
        }

        private static void DeleteIfPossible(string draft)
        {
            try
            {
                File.Delete(draft);
            }
            catch (Exception error) when (IsOfTheDisk(error))
            {
                // A draft that stays has the same text as the file.
            }
        }

        private static void Write(string path, string text)
        {
            using (var file = new FileStream(path, FileMode.Create, FileAccess.Write, FileShare.Read))
            {
                byte[] bytes = Encoding.UTF8.GetBytes(text);
                file.Write(bytes, 0, bytes.Length);
                file.Flush();
                try
                {
                    file.Flush(flushToDisk: true);
                }
                catch (IOException)
                {
                    // Not every file system can flush to its disk.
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
