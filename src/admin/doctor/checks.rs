//! Turns what `doctor` has collected into findings. The thresholds for space are those of the chart's alerts.

use std::collections::BTreeMap;

use serde::Serialize;
use weft_client::DescribeError;
use weft_core::metrics::METADATA_LIMIT;
use weft_core::proto::{DataServer, Health, PoolConfig, PoolStatus, ServerRole, ServerStatus};

use super::Evidence;
use crate::admin::report::{Report, Tier, data_servers};
use crate::output::{duration, size};

/// Twice the error of one measurement, so that slow calls cannot raise a false alarm.
const MAX_CLOCK_SKEW_MS: u64 = 5000;
const OLDEST_KERNEL_FOR_MOUNTS: (u32, u32) = (6, 9);
/// A backup takes time, which counts when the interval is short.
const BACKUP_GRACE_SECONDS: u64 = 60;
const FILLING_PERCENT: u64 = 80;
const QUOTA_FILLING_PERCENT: u64 = 90;
const THIS_COMMAND: &str = "this command";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// All I/O works, but something is at risk.
    Warning,
    /// Some reads or writes fail now.
    Error,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub severity: Severity,
    pub check: &'static str,
    pub problem: String,
    pub advice: &'static str,
}

pub struct Check {
    pub name: &'static str,
    /// Without a leader, what it would judge is stale or absent.
    pub needs_leader: bool,
    judge: fn(&Evidence, &mut Findings),
}

pub const CHECKS: &[Check] = &[
    Check { name: "servers", needs_leader: false, judge: servers },
    Check { name: "data", needs_leader: true, judge: data },
    Check { name: "failure-domains", needs_leader: true, judge: failure_domains },
    Check { name: "space", needs_leader: true, judge: space },
    Check { name: "backups", needs_leader: true, judge: backups },
    Check { name: "clocks", needs_leader: false, judge: clocks },
    Check { name: "versions", needs_leader: false, judge: versions },
    Check { name: "kernels", needs_leader: false, judge: kernels },
];

struct Findings {
    check: &'static str,
    all: Vec<Finding>,
}

impl Findings {
    fn warn(&mut self, problem: impl Into<String>, advice: &'static str) {
        self.all.push(Finding { severity: Severity::Warning, check: self.check, problem: problem.into(), advice });
    }

    fn error(&mut self, problem: impl Into<String>, advice: &'static str) {
        self.all.push(Finding { severity: Severity::Error, check: self.check, problem: problem.into(), advice });
    }
}

pub(super) fn run(evidence: &Evidence) -> Vec<Finding> {
    let mut findings = Findings { check: "", all: Vec::new() };
    for check in CHECKS.iter().filter(|check| evidence.has_leader() || !check.needs_leader) {
        findings.check = check.name;
        (check.judge)(evidence, &mut findings);
    }
    findings.all
}

impl Evidence {
    fn pools(&self) -> impl Iterator<Item = (&PoolConfig, &PoolStatus)> {
        self.status.pools.iter().filter_map(|pool| Some((pool.config.as_ref()?, pool)))
    }

    fn servers_of<'a>(&'a self, pool: &'a PoolConfig) -> impl Iterator<Item = (&'a DataServer, &'a ServerStatus)> {
        data_servers(&self.status).filter(|(server, _)| server.pool == pool.name && !server.displaced)
    }
}

fn percent(part: u64, whole: u64) -> u64 {
    part.saturating_mul(100).checked_div(whole).unwrap_or(0)
}

/// The names that have each value.
fn grouped<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> BTreeMap<&'a str, Vec<&'a str>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    pairs.into_iter().for_each(|(value, name)| groups.entry(value).or_default().push(name));
    groups
}

fn servers(evidence: &Evidence, findings: &mut Findings) {
    let report = Report::from(&evidence.status);
    let mut down = Vec::new();
    if evidence.has_leader() {
        down.extend(report.servers.iter().filter(|server| !server.up));
        for note in &report.notes {
            let advice = "The manual's page on healing says what to do for this reason.";
            findings.warn(format!("{}: {}", note.reason, note.message), advice);
        }
    } else {
        findings.error(
            "the metadata servers have no leader, so all I/O waits",
            "Bring a majority of them back, and keep their disks. If the disks are lost, run `weft recover`.",
        );
    }
    for server in &down {
        let state = match server.tier {
            Tier::Data { disk_failed: true, .. } => "has a failed disk",
            _ => "is down",
        };
        let advice = "Look at its pod and its log. Weft replaces a server that stays down for failover.timeout.";
        findings.warn(format!("{} {state}", server.name), advice);
    }
    for (name, answer) in evidence.servers.iter().filter(|(name, _)| down.iter().all(|it| it.name != **name)) {
        if let Err(DescribeError::Failed(failure)) = answer {
            let advice = "Look at its pod and its log, and at any NetworkPolicy between it and this command.";
            findings.warn(format!("{name} does not answer this command: {failure}"), advice);
        }
    }
    for member in evidence.status.members.iter().filter(|it| it.differs).filter_map(|it| it.member.as_ref()) {
        let advice = "Save its state with `weft backup --member`, and report this as a bug.";
        findings.warn(format!("the metadata of {} differs from the leader's", member.name), advice);
    }
}

fn data(evidence: &Evidence, findings: &mut Findings) {
    for (config @ PoolConfig { name, .. }, pool) in evidence.pools() {
        if pool.lost_segments > 0 {
            let advice = "Run `weft fsck`, and remove or replace the files that it names.";
            findings.error(format!("pool {name} has stripes that are beyond repair"), advice);
        }
        if pool.health() == Health::Unavailable {
            let advice = "Bring its servers back. If their disks are lost, `weft fsck` names the affected files.";
            findings.error(format!("pool {name} has too few servers up to read all of its data"), advice);
        } else if pool.degraded_groups > 0 {
            let advice = "Bring back any server that is down, or follow the rebuild in `weft status`.";
            findings.warn(format!("pool {name} has stripes with less than their full redundancy"), advice);
        }
        if pool.damaged_segments > pool.lost_segments {
            let advice = "Bring back any server that is down, and run `weft scrub`.";
            findings.warn(format!("pool {name} has corrupt shards that are not repaired yet"), advice);
        }
        if config.paused {
            let advice = "Unset `paused` on the pool and on its file system.";
            findings.warn(format!("pool {name} is paused, so it gets no repairs, scrubs or backups"), advice);
        }
    }
}

fn failure_domains(evidence: &Evidence, findings: &mut Findings) {
    const ADD_DOMAINS: &str = "Bring back any server that is down, or add servers on other nodes or in other zones.";
    const SPREAD: &str = "Bring back any server that is down. If servers share a node, add nodes and replace them.";
    let voters = Vec::from_iter(evidence.status.members.iter().filter(|member| member.voter));
    let up = Vec::from_iter(voters.iter().filter(|member| member.up));
    let on_nodes = grouped(up.iter().filter_map(|it| Some((it.node.as_str(), it.member.as_ref()?.name.as_str()))));
    let is_needed = |names: &[&str]| up.len() - names.len() <= voters.len() / 2;
    if voters.len() < 3 {
        let advice = "Set metadataServers.replicas to 3 or 5.";
        findings.warn("with fewer than 3 metadata servers, the loss of one stops all I/O", advice);
    } else if let Some((node, names)) = on_nodes.iter().find(|(node, names)| !node.is_empty() && is_needed(names)) {
        findings.warn(format!("the loss of node {node}, with {}, would stop all I/O", names.join(" and ")), SPREAD);
    }
    for (config @ PoolConfig { name, .. }, pool) in evidence.pools() {
        let wanted = config.geometry.unwrap_or_default();
        match pool.write_geometry {
            None if pool.full => {}
            None => findings.error(format!("pool {name} has too few servers up to take writes"), ADD_DOMAINS),
            Some(now) if now != wanted => {
                findings.warn(format!("pool {name} writes stripes of {now} instead of {wanted}"), ADD_DOMAINS);
            }
            Some(_) => {}
        }
        if pool.survivable_node_losses == Some(0) && pool.health() != Health::Unavailable {
            findings.warn(format!("pool {name} would not survive the loss of another node"), SPREAD);
        }
        if evidence.servers_of(config).count() <= wanted.width() as usize {
            let advice = "Set hotSpares to 1 or more, or add a server.";
            findings.warn(format!("pool {name} has no server to rebuild a lost one on"), advice);
        }
    }
}

fn space(evidence: &Evidence, findings: &mut Findings) {
    const GROW_POOL: &str = "Add servers, raise storage.size, or delete files.";
    const GROW_METADATA: &str = "Raise metadataServers.storage.size, or delete files.";
    for (config @ PoolConfig { name, .. }, pool) in evidence.pools() {
        let active = evidence.servers_of(config).filter(|(server, _)| server.role() == ServerRole::Active);
        let usages = Vec::from_iter(active.filter_map(|(_, state)| state.usage));
        let used =
            percent(usages.iter().map(|it| it.used_bytes).sum(), usages.iter().map(|it| it.capacity_bytes).sum());
        if pool.full {
            findings.error(format!("pool {name} is full, and refuses writes"), GROW_POOL);
        } else if used >= FILLING_PERCENT {
            findings.warn(format!("pool {name} is {used}% full, and writes fail at 90%"), GROW_POOL);
        }
    }
    let limit = evidence.described().find_map(|(_, server)| METADATA_LIMIT.value_in(&server.process.metrics));
    let used = percent(evidence.status.metadata_bytes, limit.unwrap_or(0.0) as u64);
    if evidence.status.metadata_full {
        findings.error("the metadata is full, so new files can be refused", GROW_METADATA);
    } else if used >= FILLING_PERCENT {
        findings.warn(format!("the metadata has used {used}% of its limit"), GROW_METADATA);
    }
    if let Err(failure) = &evidence.volumes {
        findings.warn(format!("the volumes could not be listed: {failure}"), "Run this command again.");
    }
    for volume in evidence.volumes.iter().flatten() {
        let used = percent(volume.used_bytes, volume.quota_bytes);
        if used >= QUOTA_FILLING_PERCENT {
            let problem = format!("volume {} has used {used}% of its {}", volume.name, size(volume.quota_bytes));
            findings.warn(problem, "Expand its claim, or run `weft volume resize`.");
        }
    }
}

fn is_overdue(age_seconds: u64, interval_seconds: u64) -> bool {
    age_seconds > interval_seconds.saturating_mul(2).saturating_add(BACKUP_GRACE_SECONDS)
}

fn backups(evidence: &Evidence, findings: &mut Findings) {
    metadata_backups(evidence, findings);
    offsite_backups(evidence, findings);
}

fn offsite_backups(evidence: &Evidence, findings: &mut Findings) {
    const ADVICE: &str = "Look for BackupFailed Events, and check that the operator runs and can reach the bucket.";
    for volume in evidence.volumes.iter().flatten() {
        let Some(backup) = volume.backup.as_ref().filter(|backup| backup.interval_seconds > 0) else { continue };
        let (name, age) = (&volume.name, evidence.own.time_ms.saturating_sub(backup.last_ms) / 1000);
        if backup.last_ms == 0 {
            findings.warn(format!("volume {name} has no backup in the bucket yet"), ADVICE);
        } else if is_overdue(age, backup.interval_seconds) {
            findings.warn(format!("the newest backup of volume {name} is {} old", duration(age)), ADVICE);
        }
    }
}

fn metadata_backups(evidence: &Evidence, findings: &mut Findings) {
    const ADVICE: &str = "Check that the pool is not paused, and that its servers are up and have free space.";
    let pools = Vec::from_iter(evidence.pools().filter(|(config, _)| config.backup_interval_seconds > 0));
    if pools.is_empty() {
        let advice = "Set metadataBackup.interval on a pool, or run `weft backup` on a schedule of your own.";
        findings.warn("no pool gets backups of the metadata, without which the data is useless", advice);
    }
    for (config @ PoolConfig { name, .. }, _) in pools {
        let up = evidence.servers_of(config).filter(|(_, state)| state.up);
        match up.filter_map(|(_, state)| state.usage?.backup_age_seconds).min() {
            None => findings.warn(format!("no running server of pool {name} has a backup of the metadata"), ADVICE),
            Some(age) if is_overdue(age, config.backup_interval_seconds) => {
                findings
                    .warn(format!("the newest backup of the metadata in pool {name} is {} old", duration(age)), ADVICE);
            }
            Some(_) => {}
        }
    }
}

/// Each clock is compared with the median, because this machine's may be the wrong one.
fn clocks(evidence: &Evidence, findings: &mut Findings) {
    let servers = evidence.described().map(|(name, server)| (server.clock_ahead_ms, name));
    let mut clocks = Vec::from_iter(servers.chain([(0, THIS_COMMAND)]));
    clocks.sort_unstable();
    let (median, _) = clocks[clocks.len() / 2];
    for (ahead_ms, name) in clocks.into_iter().filter(|(ahead_ms, _)| ahead_ms.abs_diff(median) > MAX_CLOCK_SKEW_MS) {
        let skew = duration(ahead_ms.abs_diff(median).saturating_add(500) / 1000);
        findings.warn(
            format!(
                "the clock of {name} is {skew} {} the others",
                if ahead_ms > median { "ahead of" } else { "behind" }
            ),
            "Synchronise that machine's clock. File times, scrub schedules and certificates depend on it.",
        );
    }
}

fn versions(evidence: &Evidence, findings: &mut Findings) {
    let servers = evidence.servers.iter().filter_map(|(name, answer)| match answer {
        Ok(server) => Some((server.process.version.as_str(), name.as_str())),
        Err(DescribeError::OldRelease) => Some(("a release before 0.2.0", name.as_str())),
        Err(DescribeError::Failed(_)) => None,
    });
    let releases = grouped(servers.chain([(evidence.own.version.as_str(), THIS_COMMAND)]));
    if releases.len() > 1 {
        let each = Vec::from_iter(releases.iter().map(|(release, names)| format!("{release} on {}", names.join(", "))));
        findings.warn(
            format!("different releases are running: {}", each.join("; ")),
            "Finish the upgrade. If it is stuck, the UpToDate condition of the file system or pool says why.",
        );
    }
}

/// Only a mount can ask the kernel which features it has, so this goes by the release.
fn kernels(evidence: &Evidence, findings: &mut Findings) {
    let servers = evidence.described().map(|(name, server)| (server.process.kernel.as_str(), name));
    for (kernel, names) in grouped(servers.chain([(evidence.own.kernel.as_str(), THIS_COMMAND)])) {
        let mut numbers = kernel.split(|it: char| !it.is_ascii_digit()).map_while(|number| number.parse().ok());
        if numbers.next().zip(numbers.next()).is_some_and(|release| release < OLDEST_KERNEL_FOR_MOUNTS) {
            findings.warn(
                format!("Linux {kernel} is probably too old for mounts, on the machines of {}", names.join(", ")),
                "Servers work there, but mounts need Linux 6.9 or later, or a kernel with its FUSE features.",
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use weft_client::Described;
    use weft_core::proto::{BackupState, ClusterStatus, ProcessDescription, Usage, VolumeStatus};

    use super::*;

    fn process(version: &str, kernel: &str) -> ProcessDescription {
        ProcessDescription { version: version.into(), kernel: kernel.into(), ..Default::default() }
    }

    fn evidence<const N: usize>(servers: [Result<(ProcessDescription, i64), DescribeError>; N]) -> Evidence {
        let described = |(process, clock_ahead_ms)| Described { process, clock_ahead_ms };
        let servers = servers.into_iter().enumerate().map(|(nth, it)| (format!("s{nth}"), it.map(described))).collect();
        Evidence { status: ClusterStatus::default(), volumes: Ok(Vec::new()), servers, own: process("0.2.0", "6.9.0") }
    }

    fn problems(evidence: &Evidence, check: &str) -> Vec<String> {
        run(evidence).into_iter().filter(|it| it.check == check).map(|it| it.problem).collect()
    }

    #[test]
    fn releases_and_kernels_are_compared() {
        let kernels = ["6.10.2", "6.8.0-45-generic", "7.0-rc1", ""].map(|kernel| Ok((process("0.2.0", kernel), 0)));
        let same_release = evidence(kernels);
        assert_eq!(
            problems(&same_release, "kernels"),
            ["Linux 6.8.0-45-generic is probably too old for mounts, on the machines of s1"]
        );
        assert!(problems(&same_release, "versions").is_empty());
        assert_eq!(
            problems(&evidence([Ok((process("0.3.0", ""), 0)), Err(DescribeError::OldRelease)]), "versions"),
            ["different releases are running: 0.2.0 on this command; 0.3.0 on s0; a release before 0.2.0 on s1"]
        );
    }

    #[test]
    fn the_clock_that_differs_from_most_is_the_wrong_one() {
        let with = |offsets: [i64; 3]| problems(&evidence(offsets.map(|it| Ok((process("", ""), it)))), "clocks");
        assert!(with([-2500, 0, 2500]).is_empty());
        assert_eq!(with([60_000; 3]), ["the clock of this command is 1m00s behind the others"]);
        assert_eq!(with([i64::MIN, 0, i64::MAX]).len(), 2);
    }

    #[test]
    fn a_volume_whose_scheduled_backup_is_missing_or_old_is_named() {
        const HOUR_MS: u64 = 3_600_000;
        let volume = |(name, last_hour, interval_seconds): (&str, u64, u64)| VolumeStatus {
            name: name.into(),
            backup: Some(BackupState { last_ms: last_hour * HOUR_MS, interval_seconds, ..Default::default() }),
            ..Default::default()
        };
        let volumes = [("recent", 8, 3600), ("late", 7, 3600), ("new", 0, 3600), ("unscheduled", 1, 0)];
        let mut evidence = evidence([]);
        evidence.own.time_ms = 10 * HOUR_MS;
        evidence.volumes = Ok(volumes.into_iter().map(volume).collect());
        let mut found = problems(&evidence, "backups");
        found.retain(|problem| problem.contains("volume"));
        assert_eq!(
            found,
            ["the newest backup of volume late is 3h00m old", "volume new has no backup in the bucket yet"]
        );
    }

    #[test]
    fn space_and_backups_are_reported_before_they_run_out() {
        let with = |used_bytes, age| {
            let metrics = "weft_metadata_limit_bytes 100\n".to_owned();
            let mut evidence = evidence([Ok((ProcessDescription { metrics, ..Default::default() }, 0))]);
            let config = PoolConfig { name: "main".into(), backup_interval_seconds: 900, ..Default::default() };
            let server = DataServer { pool: "main".into(), role: ServerRole::Active.into(), ..Default::default() };
            let usage = Usage { used_bytes, capacity_bytes: 100, backup_age_seconds: Some(age), ..Default::default() };
            evidence.status = ClusterStatus {
                metadata_bytes: used_bytes,
                pools: vec![PoolStatus { config: Some(config), ..Default::default() }],
                servers: vec![ServerStatus {
                    server: Some(server),
                    usage: Some(usage),
                    up: true,
                    ..Default::default()
                }],
                ..Default::default()
            };
            [problems(&evidence, "space"), problems(&evidence, "backups")].concat()
        };
        assert!(with(79, 1800).is_empty());
        assert_eq!(
            with(85, 3600),
            [
                "pool main is 85% full, and writes fail at 90%",
                "the metadata has used 85% of its limit",
                "the newest backup of the metadata in pool main is 1h00m old"
            ]
        );
    }
}
