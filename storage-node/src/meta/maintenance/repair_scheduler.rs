//! Schedules repairs: the most endangered groups first, and no more at once than the pool allows.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep};
use weft_core::proto::ServerRole;
use weft_core::{Code, Failure};

use super::repair::Job;
use super::{Context, Leadership, note_failure};
use crate::error;
use crate::meta::state::{View, keys, query};
use crate::meta::survey::margin;

const TICK: Duration = Duration::from_millis(500);
const RETRY_AFTER: Duration = Duration::from_secs(2);
const RETRY_LOST_AFTER: Duration = Duration::from_secs(30);

struct Setback {
    retry_at: Instant,
    leaving: Vec<u64>,
    failure: Failure,
}

pub async fn run(context: &Context) {
    let mut running = FuturesUnordered::new();
    // The pool of each group that is being worked on.
    let mut busy: HashMap<u64, String> = HashMap::new();
    let mut setbacks: HashMap<u64, Setback> = HashMap::new();
    let (mut queue, mut scanned) = (Vec::<Job>::new(), None::<Instant>);
    loop {
        if scanned.is_none_or(|scanned| scanned.elapsed() >= TICK) {
            let leadership = context.leadership.clone();
            let jobs = context.node.read_local(move |view| find_jobs(view, &leadership)).await;
            queue = note_failure("repair", jobs).unwrap_or_default();
            let wanted: BTreeSet<_> = queue.iter().map(|job| job.group).collect();
            setbacks.retain(|group, _| wanted.contains(group));
            queue.retain(|job| setbacks.get(&job.group).is_none_or(|setback| setback.retry_at <= Instant::now()));
            let obstacles = setbacks
                .values()
                .flat_map(|setback| setback.leaving.iter().map(|id| (*id, setback.failure.to_string())));
            *context.leadership.obstacles.lock() = obstacles.collect();
            scanned = Some(Instant::now());
        }
        for job in std::mem::take(&mut queue) {
            if busy.contains_key(&job.group) {
                continue;
            }
            if busy.values().filter(|pool| **pool == job.pool.name).count()
                >= job.pool.rebuild_concurrency.max(1) as usize
            {
                queue.push(job);
                continue;
            }
            busy.insert(job.group, job.pool.name.clone());
            running.push(async move { (context.repair_group(&job).await, job) });
        }
        tokio::select! {
            Some((result, job)) = running.next() => {
                busy.remove(&job.group);
                let before = setbacks.remove(&job.group);
                if let Err(failure) = result {
                    if before.is_none_or(|before| before.failure != failure) {
                        tracing::warn!(group = job.group, %failure, "a repair is held up");
                    }
                    let pause = if failure.code() == Code::DataLost { RETRY_LOST_AFTER } else { RETRY_AFTER };
                    setbacks.insert(job.group, Setback { retry_at: Instant::now() + pause, leaving: job.leaving, failure });
                }
            }
            () = sleep(scanned.map_or(Duration::ZERO, |scanned| TICK.saturating_sub(scanned.elapsed()))) => {}
            () = context.leadership.server_given_up.notified() => scanned = None,
        }
    }
}

/// The groups that need work, by how few more losses they survive.
fn find_jobs(view: &impl View, leadership: &Leadership) -> error::Result<Vec<Job>> {
    let servers = view.values(&keys::servers())?;
    let up = leadership.up_among(&servers);
    // For each group: its leaving servers, and the most bad shards in one of its stripes.
    let mut groups: BTreeMap<u64, (Vec<u64>, u32)> = BTreeMap::new();
    for server in servers.iter().filter(|server| server.role() == ServerRole::Leaving) {
        view.each(&keys::server_slots().with(server.id), |row| {
            groups.entry(row.value.value).or_default().0.push(server.id);
            Ok(())
        })?;
    }
    view.each(&keys::damage(), |row| {
        if !row.value.beyond_repair {
            let worst = &mut groups.entry(row.number(0)).or_default().1;
            *worst = row.value.positions.count_ones().max(*worst);
        }
        Ok(())
    })?;
    let mut jobs = Vec::new();
    for (id, (leaving, damaged)) in groups {
        let group = view.require(&keys::groups().with(id))?;
        let pool = query::pool(view, &group.pool)?.config.unwrap_or_default();
        jobs.push(Job { group: id, pool, margin: margin(&group, &up) - i64::from(damaged), leaving });
    }
    jobs.retain(|job| !job.pool.paused);
    jobs.sort_by_key(|job| job.margin);
    Ok(jobs)
}
