#include <array>
#include <cerrno>
#include <cstdint>
#include <cstdio>
#include <thread>

#include "entitled/state_store.hpp"

#ifdef _WIN32
#include <io.h>
#include <share.h>
#else
#include <sys/file.h>
#include <unistd.h>
#endif

namespace entitled {
namespace {

namespace fs = std::filesystem;
// A stream can neither be flushed to the disk itself, nor say why it failed.
using File = std::unique_ptr<std::FILE, int (*)(std::FILE*)>;

#ifdef _WIN32
File open_file(const fs::path& path, const char* mode, int sharing = _SH_DENYNO) {
    return {_wfsopen(path.c_str(), fs::path(mode).c_str(), sharing), std::fclose};
}

File open_alone(const fs::path& path) {
    // N keeps it from a program that the game starts.
    return open_file(path, "abN", _SH_DENYRW);
}

bool flush_to_disk(std::FILE* file) {
    return std::fflush(file) == 0 && _commit(_fileno(file)) == 0;
}
#else
File open_file(const fs::path& path, const char* mode) {
    return {std::fopen(path.c_str(), mode), std::fclose};
}

File open_alone(const fs::path& path) {
    // e keeps it from a program that the game starts.
    File file = open_file(path, "abe");
    // Not every file system has locks.
    if (file && flock(fileno(file.get()), LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK) {
        file.reset();
        errno = EWOULDBLOCK;
    }
    return file;
}

bool flush_to_disk(std::FILE* file) {
    return std::fflush(file) == 0 && fsync(fileno(file)) == 0;
}
#endif

std::error_code last_error() {
    return {errno, std::generic_category()};
}

void fail(const char* what, const fs::path& path, std::error_code error) {
#ifdef __cpp_exceptions
    throw fs::filesystem_error(what, path, error);
#else
    const auto name = path.u8string();
    report_failure(what + (" " + std::string(name.begin(), name.end())) + ": " + error.message());
#endif
}

std::error_code write_privately(const fs::path& path, const std::string& text) {
    const File file = open_file(path, "wb");
    if (!file) {
        return last_error();
    }
    // Not every file system has permissions.
    std::error_code ignored;
    fs::permissions(path, fs::perms::owner_read | fs::perms::owner_write, ignored);
    const bool is_written = std::fwrite(text.data(), 1, text.size(), file.get()) == text.size();
    return is_written && flush_to_disk(file.get()) ? std::error_code() : last_error();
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
    const fs::path path = path_of(player_id, ".json");
    const File file = open_file(path, "rb");
    std::string text;
    std::array<char, 4096> part{};
    while (const std::size_t size = file ? std::fread(part.data(), 1, part.size(), file.get()) : 0) {
        text.append(part.data(), size);
    }
    const bool is_unreadable = file ? std::ferror(file.get()) != 0 : errno != ENOENT && errno != ENOTDIR;
    if (is_unreadable) {
        fail("cannot read", path, last_error());
    }
    return text;
}

void FileStateStore::save(const std::string& player_id, const std::string& text) {
    const fs::path draft = path_of(player_id, ".new");
    std::error_code error;
    fs::create_directories(folder_, error);
    if (!error) {
        error = write_privately(draft, text);
    }
    if (!error) {
        fs::rename(draft, path_of(player_id, ".json"), error);
    }
    if (error) {
        fail("cannot write", draft, error);
    }
}

void FileStateStore::remove(const std::string& player_id) {
    for (const char* extension : {".new", ".json"}) {
        std::error_code error;
        fs::remove(path_of(player_id, extension), error);
        if (error) {
            fail("cannot remove", path_of(player_id, extension), error);
        }
    }
}

// The system ends this lock if the game is killed.
std::shared_ptr<void> FileStateStore::keep_others_out() {
    std::error_code error;
    fs::create_directories(folder_, error);
    for (int attempt = 0; attempt < 10 && !error; ++attempt) {
        if (attempt > 0) {
            std::this_thread::sleep_for(std::chrono::milliseconds(10));
        }
        if (File file = open_alone(folder_ / "lock")) {
            return file;
        }
    }
    fail("cannot lock", folder_, error ? error : last_error());
    return nullptr;
}

// An id may be any text, so it is never a file's name.
fs::path FileStateStore::path_of(const std::string& player_id, const char* extension) const {
    return folder_ / (std::to_string(stable_hash(player_id)) + extension);
}

}  // namespace entitled
