//! A container's CPU quota. Background work that used it up would get the next query throttled.

use std::fs::read_to_string;
use std::path::Path;
use std::time::Duration;

/// The share of the quota that background work may take.
const BACKGROUND_SHARE: f64 = 0.75;

/// The cores' worth of time that this process may use, if that is limited.
pub(super) fn cores() -> Option<f64> {
    cores_under(Path::new("/sys/fs/cgroup"), &read_to_string("/proc/self/cgroup").ok()?)
}

/// The tightest limit on any of the `groups` or their ancestors, in either version of cgroups.
fn cores_under(root: &Path, groups: &str) -> Option<f64> {
    let limit = |group: &Path| {
        let old = |name| read_to_string(root.join("cpu").join(group).join(name));
        let both = || Some(format!("{} {}", old("cpu.cfs_quota_us").ok()?, old("cpu.cfs_period_us").ok()?));
        let text = read_to_string(root.join(group).join("cpu.max")).ok().or_else(both)?;
        let mut numbers =
            text.split_whitespace().map(|word| word.parse().ok().filter(|&number: &f64| number > 0.0));
        Some(numbers.next()?? / numbers.next()??)
    };
    let paths = groups.lines().filter_map(|line| line.splitn(3, ':').nth(2));
    paths
        .flat_map(|path| Path::new(path.trim_start_matches('/')).ancestors())
        .filter_map(limit)
        .reduce(f64::min)
}

/// How long to rest after `threads` have worked for `time`.
pub(super) fn pause(cores: Option<f64>, threads: usize, time: Duration) -> Duration {
    cores.map_or(Duration::ZERO, |cores| {
        time.mul_f64((threads as f64 / (cores * BACKGROUND_SHARE) - 1.0).max(0.0))
    })
}

#[test]
fn the_tightest_quota_sets_the_pause() {
    let root = tempfile::tempdir().unwrap();
    let write = |path: &str, text| {
        std::fs::create_dir_all(root.path().join(path).parent().unwrap()).unwrap();
        std::fs::write(root.path().join(path), text).unwrap();
    };
    write("pod/app/cpu.max", "max 100000\n");
    assert_eq!(cores_under(root.path(), "0::/pod/app"), None);
    write("pod/cpu.max", "50000 100000\n");
    write("cpu/cpu.cfs_quota_us", "300000\n");
    write("cpu/cpu.cfs_period_us", "100000\n");
    assert_eq!(
        ["0::/pod/app", "4:cpu,cpuacct:/other"].map(|groups| cores_under(root.path(), groups)),
        [Some(0.5), Some(3.0)]
    );
    let seconds = |cores| pause(cores, 3, Duration::from_secs(1)).as_secs_f64();
    assert_eq!([Some(0.5), Some(8.0), None].map(seconds), [7.0, 0.0, 0.0]);
}
