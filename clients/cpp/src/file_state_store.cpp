#include <cstdint>
#include <cstdio>
#include <fstream>
#include <memory>
#include <sstream>
#include <stdexcept>

#include "entitled/state_store.hpp"

#ifdef _WIN32
#include <io.h>
#else
#include <unistd.h>
#endif

namespace entitled {
namespace {

namespace fs = std::filesystem;

// A stream cannot be flushed to the disk itself.
#ifdef _WIN32
std::FILE* create(const fs::path& path) {
    return _wfopen(path.c_str(), L"wb");
}

bool flush_to_disk(std::FILE* file) {
    return std::fflush(file) == 0 && _commit(_fileno(file)) == 0;
}
#else
std::FILE* create(const fs::path& path) {
    return std::fopen(path.c_str(), "wb");
}

bool flush_to_disk(std::FILE* file) {
    return std::fflush(file) == 0 && fsync(fileno(file)) == 0;
}
#endif

void write_privately(const fs::path& path, const std::string& text) {
    const std::unique_ptr<std::FILE, int (*)(std::FILE*)> file(create(path), std::fclose);
    // Not every file system has permissions.
    std::error_code ignored;
    fs::permissions(path, fs::perms::owner_read | fs::perms::owner_write, ignored);
    const bool is_written = file && std::fwrite(text.data(), 1, text.size(), file.get()) == text.size();
    if (!is_written || !flush_to_disk(file.get())) {
        throw std::runtime_error("cannot write " + path.string());
    }
}

/// FNV-1a, which unlike std::hash is the same in every build.
std::uint64_t stable_hash(const std::string& text) {
    std::uint64_t hash = 0xcbf29ce484222325;
    for (const char byte : text) {
        hash = (hash ^ static_cast<unsigned char>(byte)) * 0x100000001b3;
    }
    return hash;
}

}  // namespace

FileStateStore::FileStateStore(fs::path folder) : folder_(std::move(folder)) {}

std::string FileStateStore::load(const std::string& player_id) {
    std::ostringstream text;
    text << std::ifstream(path_of(player_id, ".json"), std::ios::binary).rdbuf();
    return text.str();
}

void FileStateStore::save(const std::string& player_id, const std::string& text) {
    fs::create_directories(folder_);
    const fs::path draft = path_of(player_id, ".new");
    write_privately(draft, text);
    fs::rename(draft, path_of(player_id, ".json"));
}

void FileStateStore::remove(const std::string& player_id) {
    fs::remove(path_of(player_id, ".new"));
    fs::remove(path_of(player_id, ".json"));
}

// An id may be any text, so it is never a file's name.
fs::path FileStateStore::path_of(const std::string& player_id, const char* extension) const {
    return folder_ / (std::to_string(stable_hash(player_id)) + extension);
}

}  // namespace entitled
