//! Settings that a hosting platform provides: the port, the database, and how much memory there is.
//!
//! Each is used only if the user's settings leave it out.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use config::Config;

use super::SettingsError;
use crate::text;

const USUAL_PORT: u16 = 8080;
const MB: u64 = 1024 * 1024;
/// The memory that the process uses when idle.
const BASE_MB: u64 = 40;
/// A Store request takes about 100 kB, including its share of the callers who queue behind it.
/// `bench/run small-host` checks that.
const STORE_REQUESTS_PER_MB: u64 = 10;

/// A setting as an environment variable: its name and its value.
type Variable = (String, String);

#[derive(Default)]
pub struct Platform {
    port: Option<String>,
    database_url: Option<String>,
    memory_mb: Option<u64>,
}

impl Platform {
    pub fn of_this_process() -> Self {
        let variable = |name| {
            let value = std::env::var_os(name)?;
            Some(text::unquote(&value.to_string_lossy()).to_owned()).filter(|it| !it.is_empty())
        };
        Self {
            port: variable("PORT"),
            database_url: variable("DATABASE_URL"),
            memory_mb: memory_limit(Path::new("/")).map(|bytes| bytes / MB),
        }
    }

    /// The settings that follow from the platform. `own` has the user's settings, and `defaults` the built-in ones.
    pub fn settings(
        &self,
        own: &Config,
        defaults: &Config,
    ) -> Result<Vec<Variable>, SettingsError> {
        let is_set = |name: &str| own.get::<config::Value>(name).is_ok();
        let mut found = Vec::new();

        let listen = own
            .get_string("server.listen")
            .or(defaults.get_string("server.listen"));
        if let Ok(address) = listen
            .unwrap_or_default()
            .trim_matches(['[', ']'])
            .parse::<IpAddr>()
        {
            found.push((
                "server.listen",
                SocketAddr::new(address, self.port()?).to_string(),
            ));
        }
        if let Some(url) = self
            .database_url
            .as_ref()
            .filter(|_| !is_set("database.url"))
        {
            if !super::is_postgres_url(url) {
                return Err(SettingsError::invalid(
                    "DATABASE_URL",
                    "expected a postgres:// URL. If it is another program's, unset it, or set database.url",
                ));
            }
            found.push(("database.url", url.clone()));
        }
        if let Some(memory_mb) = own.get("server.memory_mb").ok().or(self.memory_mb) {
            for (name, most) in shares_of(memory_mb) {
                if !is_set(name) && defaults.get(name).is_ok_and(|usual: u64| most < usual) {
                    found.push((name, most.to_string()));
                }
            }
        }
        let as_variable =
            |(name, value): (&str, _)| (format!("ENTITLED_{}", name.replace('.', "__")), value);
        Ok(found.into_iter().map(as_variable).collect())
    }

    fn port(&self) -> Result<u16, SettingsError> {
        let port = self.port.as_deref().map_or(Ok(USUAL_PORT), str::parse);
        port.map_err(|_| SettingsError::invalid("PORT", "expected a port, from 0 to 65535"))
    }
}

/// Divides the memory: a fifth goes to the caches, and a fifth is kept for connections and the allocator. The rest,
/// less `BASE_MB`, is for Store requests.
fn shares_of(memory_mb: u64) -> [(&'static str, u64); 2] {
    let fifth = memory_mb / 5;
    let for_requests = (3 * fifth).saturating_sub(BASE_MB);
    [
        ("cache.max_memory_mb", fifth.max(8)),
        (
            "microsoft.max_concurrent_requests",
            for_requests.saturating_mul(STORE_REQUESTS_PER_MB).max(64),
        ),
    ]
}

/// The memory available on Linux, in bytes: the least of the machine's memory and this process's cgroup limits.
fn memory_limit(root: &Path) -> Option<u64> {
    let read = |file: &Path| std::fs::read_to_string(root.join(file)).unwrap_or_default();
    let total = read("proc/meminfo".as_ref());
    let kilobytes = total
        .split_whitespace()
        .nth(1)
        .and_then(|it| it.parse::<u64>().ok());
    let mut limits = Vec::from_iter(kilobytes.map(|it| it.saturating_mul(1024)));
    for line in read("proc/self/cgroup".as_ref()).lines() {
        let (hierarchy, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("sys/fs/cgroup", "memory.max", group),
            [_, "memory", group] => ("sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            _ => continue,
        };
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            limits.extend(
                read(&Path::new(hierarchy).join(group).join(file))
                    .trim()
                    .parse::<u64>(),
            );
        }
    }
    limits.into_iter().min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_memory_is_the_least_of_the_machines_and_its_control_groups() {
        let v2 = "0::/system.slice/entitled.service";
        for (groups, file, limit, expected) in [
            (
                v2,
                "system.slice/entitled.service/memory.max",
                "max\n",
                1024 * MB,
            ),
            (v2, "system.slice/memory.max", "268435456\n", 256 * MB),
            ("0::/", "memory.max", "536870912\n", 512 * MB),
            // In a container, the host's path for the cgroup does not exist, and the root is
            // the container's own cgroup.
            (
                "5:cpu:/\n4:memory:/docker/1a2b",
                "memory/memory.limit_in_bytes",
                "134217728\n",
                128 * MB,
            ),
        ] {
            let root = tempfile::tempdir().unwrap();
            let limit_file = format!("sys/fs/cgroup/{file}");
            for (name, content) in [
                ("proc/meminfo", "MemTotal:  1048576 kB\n"),
                ("proc/self/cgroup", groups),
                (&limit_file, limit),
            ] {
                let path = root.path().join(name);
                std::fs::create_dir_all(path.parent().unwrap()).unwrap();
                std::fs::write(path, content).unwrap();
            }
            assert_eq!(memory_limit(root.path()), Some(expected), "{file}");
        }
    }
}
