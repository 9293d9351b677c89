//! Telling a volume from a container's own disk, which is lost with the container.

use std::path::Path;

/// Whether `file` is on a disk that is lost with the container. False if the system does not list its mounts.
pub(super) fn goes_with_the_container(file: &Path) -> bool {
    let mounts = std::fs::read_to_string("/proc/self/mounts").unwrap_or_default();
    // A symbolic link may lead to a volume, and the file may not exist yet.
    let real = file.ancestors().find_map(|it| it.canonicalize().ok());
    !mounts.is_empty() && !is_on_a_volume(&real.unwrap_or_default(), &mounts)
}

fn is_on_a_volume(path: &Path, mounts: &str) -> bool {
    let holding = mounts.lines().filter_map(|line| {
        let mut fields = line.split(' ').skip(1);
        let (point, kind) = (fields.next()?.replace("\\040", " "), fields.next()?);
        path.starts_with(&point).then_some((point, kind))
    });
    let nearest = holding.max_by_key(|(point, _)| point.len());
    nearest.is_some_and(|(point, kind)| point != "/" && !["tmpfs", "ramfs"].contains(&kind))
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_a_mount_of_its_own_that_is_not_in_memory_is_a_volume() {
        let mounts = "overlay / overlay rw 0 0\n/dev/vdb /data ext4 rw 0 0\ntmpfs /data/tmp tmpfs rw 0 0\n/dev/vdc /my\\040disk xfs rw 0 0";
        let paths = [
            "/data/a.db",
            "/my disk/a.db",
            "/database/a.db",
            "/data/tmp/a.db",
        ];
        assert_eq!(
            paths.map(|it| super::is_on_a_volume(it.as_ref(), mounts)),
            [true, true, false, false]
        );
    }
}
