namespace Entitled
{
    /// <summary>Keeps one text per player. It holds their keys, so keep it private.</summary>
    public interface IStateStore
    {
        /// <summary>Null if there is none. If it cannot be read just now, throw: it is then not overwritten.</summary>
        string Load(string playerId);

        /// <summary>Must leave either the old text or the new one, whenever the game is killed.</summary>
        void Save(string playerId, string text);

        /// <summary>Called when the player signs out.</summary>
        void Delete(string playerId);
    }
}
