using System;
using System.IO;
using System.Security.Cryptography;
using System.Text;

namespace Entitled
{
    /// <summary>One file per player, in a folder.</summary>
    public sealed class FileStateStore : IStateStore
    {
        private readonly string folder;

        public FileStateStore(string folder)
        {
            this.folder = folder;
        }

        public string Load(string playerId)
        {
            string path = PathOf(playerId);
            return File.Exists(path) ? File.ReadAllText(path) : null;
        }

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

        public void Delete(string playerId)
        {
            if (Directory.Exists(folder))
            {
                File.Delete(PathOf(playerId) + ".new");
                File.Delete(PathOf(playerId));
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
