namespace Entitled
{
    /// <summary>Keeps one text per player. It holds their keys, so keep it private.</summary>
    public interface IStateStore
    {
        /// <summary>Null if there is none.</summary>
        string Load(string playerId);

        /// <summary>Must leave either the old text or the new one, whenever the game is killed.</summary>
        void Save(string playerId, string text);

        void Delete(string playerId);
    }
}
