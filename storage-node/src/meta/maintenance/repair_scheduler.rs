//! Schedules repairs: the most endangered groups first, and no more at once than the pool allows.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::Instant;
use weft_core::ids::{GroupId, ServerId};
use weft_core::proto::ServerRole;
use weft_core::{Code, Failure, Result};

use super::repair::Job;
use super::{Context, Duty, Next};
use crate::error;
use crate::meta::cluster::Cluster;
use crate::meta::cluster::survey::margin;
use crate::meta::state::{Source, query};

const RETRY_AFTER: Duration = Duration::from_secs(2);
const RETRY_LOST_AFTER: Duration = Duration::from_secs(30);

struct Setback {
    retry_at: Instant,
    leaving: Vec<ServerId>,
    failure: Failure,
}

#[derive(Default)]
pub struct RepairScheduler {
    queue: Vec<Job>,
    scanned: Option<Instant>,
    running: JoinSet<(Result<()>, Job)>,
    /// The pool of each group that is being worked on.
    busy: HashMap<GroupId, String>,
    setbacks: HashMap<GroupId, Setback>,
}

impl Duty for RepairScheduler {
    const NAME: &str = "repair";
    const PERIOD: Duration = Duration::from_millis(500);

    async fn round(&mut self, context: &Arc<Context>) -> Result<Next> {
        if self.scanned.is_none_or(|scanned| scanned.elapsed() >= Self::PERIOD) {
            self.scan(context).await?;
        }
        for job in std::mem::take(&mut self.queue) {
            if self.busy.contains_key(&job.group) {
                continue;
            }
            let in_pool = self.busy.values().filter(|pool| **pool == job.pool.name).count();
            if in_pool >= job.pool.rebuild_concurrency.max(1) as usize {
                self.queue.push(job);
                continue;
            }
            self.busy.insert(job.group, job.pool.name.clone());
            let context = context.clone();
            self.running.spawn(async move { (context.repair_group(&job).await, job) });
        }
        Ok(Next::Later)
    }

    async fn woken(&mut self, context: &Context) {
        tokio::select! {
            Some(ended) = self.running.join_next() => match ended {
                Ok((result, job)) => self.note_end(result, job),
                Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                Err(_) => {}
            },
            () = context.server_given_up.notified() => self.scanned = None,
        }
    }
}

impl RepairScheduler {
    async fn scan(&mut self, context: &Context) -> Result<()> {
        let cluster = context.cluster.clone();
        self.queue = context.node.read_local(move |view| find_jobs(view, &cluster)).await?;
        let wanted: BTreeSet<_> = self.queue.iter().map(|job| job.group).collect();
        self.setbacks.retain(|group, _| wanted.contains(group));
        self.queue.retain(|job| self.setbacks.get(&job.group).is_none_or(|setback| setback.retry_at <= Instant::now()));
        let reasons = self.setbacks.values().flat_map(|it| it.leaving.iter().map(|id| (*id, it.failure.to_string())));
        *context.cluster.blocked_reasons.lock() = reasons.collect();
        self.scanned = Some(Instant::now());
        Ok(())
    }

    fn note_end(&mut self, result: Result<()>, job: Job) {
        self.busy.remove(&job.group);
        let before = self.setbacks.remove(&job.group);
        if let Err(failure) = result {
            if before.is_none_or(|before| before.failure != failure) {
                tracing::warn!(group = job.group.0, %failure, "a repair is held up");
            }
            let pause = if failure.code() == Code::DataLost { RETRY_LOST_AFTER } else { RETRY_AFTER };
            self.setbacks
                .insert(job.group, Setback { retry_at: Instant::now() + pause, leaving: job.leaving, failure });
        }
    }
}

/// The groups that need work, by how few more losses they survive.
fn find_jobs(view: &impl Source, cluster: &Cluster) -> error::Result<Vec<Job>> {
    let servers = query::servers(view)?;
    let up = cluster.up_among(&servers);
    // For each group: its leaving servers, and the most bad shards in one of its stripes.
    let mut groups: BTreeMap<GroupId, (Vec<ServerId>, u32)> = BTreeMap::new();
    for server in servers.iter().filter(|server| server.role() == ServerRole::Leaving) {
        query::each_slot(view, server.id(), |_, group| {
            groups.entry(group).or_default().0.push(server.id());
            Ok(())
        })?;
    }
    query::each_damage(view, |group, damage| {
        if !damage.beyond_repair {
            let worst = &mut groups.entry(group).or_default().1;
            *worst = damage.positions.count_ones().max(*worst);
        }
        Ok(())
    })?;
    let mut jobs = Vec::new();
    for (id, (leaving, damaged)) in groups {
        let group = query::named_group(view, id)?;
        let pool = query::pool_config(view, &group.pool)?;
        jobs.push(Job { group: id, pool, margin: margin(&group, &up) - i64::from(damaged), leaving });
    }
    jobs.retain(|job| !job.pool.paused);
    jobs.sort_by_key(|job| job.margin);
    Ok(jobs)
}
